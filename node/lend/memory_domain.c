#include "node/lend/memory_domain.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/sysinfo.h>
#include <unistd.h>

#include "base/poller.h"
#include "base/util.h"

#define BALLOON_STEP_MOST (64 * MIB)

void memory_domain_init(struct memory_domain *domain, const struct cgroup *cgroup, bool machine)
{
	*domain = (struct memory_domain){ .machine = machine, .cgroup = *cgroup, .alarm.fd = -1 };
	domain->id = machine ? 0 : cgroup_id(cgroup);
}

void memory_domain_close(struct memory_domain *domain)
{
	close_if_open(domain->alarm.fd);
	domain->alarm.fd = -1;
	domain->early = false;
}

/* For the machine this includes a GPU's memory, and so is good only for telling a change. */
static uint64_t glance(const struct memory_domain *domain)
{
	struct sysinfo machine;
	if (!domain->machine)
		return cgroup_usage(&domain->cgroup);
	return sysinfo(&machine)
		       ? UINT64_MAX
		       : (uint64_t)(machine.totalram - machine.freeram) * machine.mem_unit;
}

int memory_domain_read(struct memory_domain *domain)
{
	int err = domain->machine ? cgroup_read_machine(domain->cgroup.tree, &domain->memory)
				  : cgroup_read(&domain->cgroup, &domain->memory);
	domain->used = domain->machine ? glance(domain) : domain->memory.used;
	return err;
}

bool memory_domain_fell(const struct memory_domain *domain, uint64_t bytes)
{
	/* With nothing free, programs grow at the cache's expense, which no glance shows. */
	return domain->memory.free < bytes || less(glance(domain), domain->used) >= bytes;
}

static bool write_text(int fd, const char *text)
{
	return write(fd, text, strlen(text) + 1) >= 0;
}

static bool subscribe_v1(const struct memory_domain *domain, const char *file,
			 const char *arguments)
{
	int control = cgroup_open(&domain->cgroup, "cgroup.event_control", O_WRONLY);
	if (control < 0)
		return false;
	int watched = cgroup_open(&domain->cgroup, file, O_RDONLY);
	char line[96];
	snprintf(line, sizeof(line), "%d %d %s", domain->alarm.fd, watched, arguments);
	bool done = watched >= 0 && write_text(control, line);
	close_if_open(watched);
	close(control);
	return done;
}

/* Thresholds within the headroom, and reclaim for when there is no free memory to cross them. */
static void arm_v1(struct memory_domain *domain, uint64_t headroom)
{
	domain->alarm = (struct pollfd){ eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), POLLIN, 0 };
	domain->early = domain->alarm.fd >= 0;
	for (uint64_t quarters = 3; quarters && domain->early; quarters--) {
		char usage[24];
		snprintf(usage, sizeof(usage), "%" PRIu64,
			 domain->memory.total - headroom * quarters / 4);
		domain->early = subscribe_v1(domain, "memory.usage_in_bytes", usage);
	}
	domain->early = domain->early && subscribe_v1(domain, "memory.pressure_level", "low,local");
}

/* v2 has no thresholds: it speaks up once the limit has been reached. */
static void arm_v2(struct memory_domain *domain)
{
	int fd = cgroup_open(&domain->cgroup, "memory.events.local", O_RDONLY);
	if (fd < 0)
		fd = cgroup_open(&domain->cgroup, "memory.events", O_RDONLY);
	domain->alarm = (struct pollfd){ fd < 0 ? -1 : fd, POLLPRI, 0 };
}

/* Stalls of 10 ms in half a second; without privilege the shortest window is two. */
static void arm_machine(struct memory_domain *domain)
{
	int fd = open("/proc/pressure/memory", O_RDWR | O_NONBLOCK | O_CLOEXEC);
	domain->alarm = (struct pollfd){ fd, POLLPRI, 0 };
	if (fd >= 0 && !write_text(fd, "some 10000 500000") &&
	    !write_text(fd, "some 10000 2000000"))
		memory_domain_close(domain);
}

void memory_domain_arm(struct memory_domain *domain, uint64_t headroom)
{
	if (domain->armed_total == domain->memory.total)
		return;
	domain->armed_total = domain->memory.total;
	memory_domain_close(domain);
	if (domain->machine)
		arm_machine(domain);
	else if (domain->cgroup.tree->version == 1)
		arm_v1(domain, headroom);
	else
		arm_v2(domain);
}

void memory_domain_acknowledge(struct memory_domain *domain)
{
	char ignored[256];
	ssize_t got = 0;
	if (domain->machine)
		got = domain->alarm.revents & POLLERR ? -1 : 0;
	else if (domain->cgroup.tree->version == 1)
		got = read(domain->alarm.fd, ignored, sizeof(uint64_t));
	else
		got = pread(domain->alarm.fd, ignored, sizeof(ignored), 0);
	/* A broken alarm would be ready for ever. */
	if (got < 0 && (domain->machine || errno != EAGAIN))
		memory_domain_close(domain);
}

/* From Linux 5.19 on, cgroup v2 reclaims on request. Its root stands for the machine. */
static bool ask_to_reclaim(const struct memory_domain *domain, uint64_t bytes)
{
	struct cgroup cgroup = domain->cgroup;
	if (cgroup.tree->version != 2)
		return false;
	if (domain->machine) {
		snprintf(cgroup.path, sizeof(cgroup.path), "%s", cgroup.tree->mount);
		int not_root = cgroup_open(&cgroup, "memory.max", O_RDONLY);
		if (not_root >= 0) {
			close(not_root);
			return false;
		}
	}
	int fd = cgroup_open(&cgroup, "memory.reclaim", O_WRONLY);
	if (fd < 0)
		return false;
	/* The first form spares programs' memory from swap; older kernels know only the second. */
	char request[48];
	snprintf(request, sizeof(request), "%" PRIu64 " swappiness=0", bytes);
	bool done = write_text(fd, request) || errno == EAGAIN;
	*strchr(request, ' ') = '\0';
	done = done || write_text(fd, request) || errno == EAGAIN;
	close(fd);
	return done;
}

/* Takes the free memory and `bytes` more, and returns it all. It goes piece by piece and stops
 * once the cache has given that much, to us or to anyone else, so it cannot run memory out. */
static void inflate_balloon(struct memory_domain *domain, uint64_t bytes,
			    atomic_uint_least64_t *taken, const atomic_bool *stopping)
{
	const struct memory_reading before = domain->memory;
	/* kswapd sets to work a little below what counts as no free memory. */
	size_t size = before.free + bytes + (domain->machine ? before.total / 500 : 0);
	char *balloon = mmap(NULL, size, PROT_READ | PROT_WRITE,
			     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	if (balloon == MAP_FAILED)
		return;
	madvise(balloon, size, MADV_NOHUGEPAGE);
	size_t page = (size_t)getpagesize(), at = 0;
	uint64_t largest = min_u64(before.total / 256, BALLOON_STEP_MOST);
	while (at < size && !*stopping) {
		size_t end = min_u64(
			at + clamp_u64(domain->memory.free / 2, min_u64(bytes, largest), largest),
			size);
		for (; at < end; *taken = at += page)
			((volatile char *)balloon)[at] = 1;
		if (memory_domain_read(domain) ||
		    domain->memory.cache + domain->memory.slab + bytes <=
			    before.cache + before.slab)
			break;
	}
	while (at) {
		size_t step = min_u64(at, MIB);
		madvise(balloon + at - step, step, MADV_DONTNEED);
		*taken = at -= step;
	}
	munmap(balloon, size);
}

void memory_domain_evict(struct memory_domain *domain, uint64_t bytes,
			 atomic_uint_least64_t *balloon, const atomic_bool *stopping)
{
	if (!ask_to_reclaim(domain, bytes) && !memory_domain_read(domain))
		inflate_balloon(domain, bytes, balloon, stopping);
}
