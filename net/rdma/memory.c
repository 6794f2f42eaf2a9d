/* net/rdma/memory.c: the ranges of net/io_memory.h, and their registrations with each device.
 *
 * All bulk lanes on a device share one protection domain, so a range is registered once however
 * many peers there are. No registration in it allows remote access. They last until the range is
 * removed or the device's last bulk lane closes, and only the verbs thread makes and ends them. */
#include <errno.h>
#include <linux/capability.h>
#include <search.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/list.h"
#include "net/io_memory.h"
#include "net/rdma/rdma.h"

enum { DEVICES_MAX = 4, REGISTRATIONS_MAX = 16384 };

struct io_range {
	uint8_t *start;
	size_t bytes;
	struct io_registration *_Atomic registrations[DEVICES_MAX];
};

struct io_registration {
	struct list link;
	struct io_range *range;
	struct ibv_mr *mr;
};

struct rdma_device {
	struct ibv_pd *pd; /* NULL while it has no lanes */
	unsigned lanes, access;
	struct list registrations;
	uint64_t count_left, bytes_left;
	atomic_uint_least64_t full_until;
};

static pthread_rwlock_t ranges_lock = PTHREAD_RWLOCK_INITIALIZER;
static void *ranges;
static struct rdma_device devices[DEVICES_MAX];

/* Ranges that overlap are equal. */
static int compare(const void *left, const void *right)
{
	const struct io_range *a = left, *b = right;
	if ((uintptr_t)a->start + a->bytes <= (uintptr_t)b->start)
		return -1;
	return (uintptr_t)b->start + b->bytes <= (uintptr_t)a->start;
}

static struct io_range *range_at(void *address)
{
	pthread_rwlock_rdlock(&ranges_lock);
	struct io_range **found =
		tfind(&(struct io_range){ .start = address, .bytes = 1 }, &ranges, compare);
	struct io_range *range = found ? *found : NULL;
	pthread_rwlock_unlock(&ranges_lock);
	return range;
}

void io_memory_add(void *start, size_t bytes)
{
	struct io_range *range = bytes ? malloc(sizeof(*range)) : NULL;
	if (!range)
		return;
	*range = (struct io_range){ .start = start, .bytes = bytes };
	pthread_rwlock_wrlock(&ranges_lock);
	struct io_range **node = tsearch(range, &ranges, compare);
	bool added = node && *node == range;
	pthread_rwlock_unlock(&ranges_lock);
	if (!added)
		free(range);
}

static void deregister(struct rdma_device *device, struct io_registration *registration)
{
	ibv_dereg_mr(registration->mr);
	device->count_left++;
	device->bytes_left += registration->range->bytes;
	list_remove(&registration->link);
	registration->range->registrations[device - devices] = NULL; /* which may free the range */
	free(registration);
}

static void deregister_everywhere(void *argument)
{
	struct io_range *range = argument;
	for (unsigned i = 0; i < DEVICES_MAX; i++)
		if (range->registrations[i])
			deregister(&devices[i], range->registrations[i]);
}

static bool is_registered(const struct io_range *range)
{
	for (unsigned i = 0; range && i < DEVICES_MAX; i++)
		if (range->registrations[i])
			return true;
	return false;
}

bool io_memory_is_registered(void *start)
{
	return is_registered(range_at(start));
}

void io_memory_remove(void *start)
{
	struct io_range *range = range_at(start);
	if (!range)
		return;
	pthread_rwlock_wrlock(&ranges_lock);
	tdelete(range, &ranges, compare);
	pthread_rwlock_unlock(&ranges_lock);
	if (is_registered(range))
		verbs_thread_run(deregister_everywhere, range);
	free(range);
}

struct register_call {
	struct rdma_device *device;
	struct io_range *range;
};

static void register_range(void *argument)
{
	struct rdma_device *device = ((struct register_call *)argument)->device;
	struct io_range *range = ((struct register_call *)argument)->range;
	if (range->registrations[device - devices])
		return;
	bool fits = device->count_left && device->bytes_left >= range->bytes;
	struct io_registration *registration = fits ? malloc(sizeof(*registration)) : NULL;
	struct ibv_mr *mr =
		registration ? ibv_reg_mr(device->pd, range->start, range->bytes, device->access)
			     : NULL;
	if (!mr) {
		if (registration)
			warn_of_pinning("placing pages without a copy", range->bytes, -errno);
		free(registration);
		device->full_until = clock_now() + SECOND;
		return;
	}
	*registration = (struct io_registration){ .range = range, .mr = mr };
	list_append(&device->registrations, &registration->link);
	device->count_left--;
	device->bytes_left -= range->bytes;
	range->registrations[device - devices] = registration;
}

struct ibv_mr *device_find_memory(struct rdma_device *device, void *memory, size_t bytes)
{
	struct io_range *range = range_at(memory);
	if (!range || bytes > (size_t)(range->start + range->bytes - (uint8_t *)memory))
		return NULL;
	if (!range->registrations[device - devices] && clock_now() >= device->full_until)
		verbs_thread_run(register_range, &(struct register_call){ device, range });
	const struct io_registration *registration = range->registrations[device - devices];
	return registration ? registration->mr : NULL;
}

/* Copying will do, so most of a limit is left for connections and windows, which have no choice. */
static uint64_t pinning_share(void)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct caps[_LINUX_CAPABILITY_U32S_3] = { 0 };
	struct rlimit limit = { 0 };
	syscall(SYS_capget, &header, caps);
	getrlimit(RLIMIT_MEMLOCK, &limit);
	return (caps[0].effective & 1U << CAP_IPC_LOCK ? UINT64_MAX : limit.rlim_cur) / 4;
}

struct join_call {
	struct ibv_context *context;
	const struct ibv_device_attr *attributes;
	struct rdma_device *device;
};

static void join(void *argument)
{
	struct join_call *call = argument;
	struct rdma_device *device = NULL;
	for (struct rdma_device *at = devices; at < devices + DEVICES_MAX; at++)
		if (at->pd ? at->pd->context == call->context : !device)
			device = at;
	if (device && !device->pd) {
		device->pd = ibv_alloc_pd(call->context);
		device->access = IBV_ACCESS_LOCAL_WRITE |
				 (device_can_grant(call->attributes) ? IBV_ACCESS_MW_BIND : 0);
		device->count_left =
			min_u64((uint64_t)call->attributes->max_mr / 4, REGISTRATIONS_MAX);
		device->bytes_left = pinning_share();
		device->full_until = 0;
		list_init(&device->registrations);
	}
	if (device && device->pd) {
		device->lanes++;
		call->device = device;
	}
}

struct rdma_device *device_join(struct ibv_context *context,
				const struct ibv_device_attr *attributes)
{
	struct join_call call = { context, attributes, NULL };
	verbs_thread_run(join, &call);
	return call.device;
}

void device_leave(struct rdma_device *device)
{
	if (!device || --device->lanes)
		return;
	list_for_each (at, &device->registrations)
		deregister(device, container_of(at, struct io_registration, link));
	ibv_dealloc_pd(device->pd);
	device->pd = NULL;
}

struct ibv_pd *device_pd(const struct rdma_device *device)
{
	return device->pd;
}
