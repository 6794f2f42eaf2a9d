/* net/rdma/window.c: who may READ what.
 *
 * A key opens memory only to the queue pairs of its protection domain, so each session has a domain
 * of its own. A queue pair must be given its domain before the handshake can run on it, so the
 * lanes find each other by a token, which anyone on the path can copy. The token therefore earns
 * nothing: a domain takes two streams, and gets no window until both have proved the secret as the
 * same client. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "base/clock.h"
#include "base/list.h"
#include "base/log.h"
#include "net/rdma/rdma.h"

#define WARNING_INTERVAL (60 * SECOND)

struct rdma_domain {
	struct list link; /* in `half_joined`, while it waits for its second stream */
	struct ibv_pd *pd;
	uint8_t token[SESSION_TOKEN_BYTES], client[RPC_CLIENT_ID_BYTES];
	unsigned references; /* streams and windows */
	unsigned admitted;
	atomic_bool usable; /* both streams are admitted, and neither has left */
};

/* What an rpc_window is, on this transport. */
struct rdma_window {
	struct rdma_domain *domain;
	struct ibv_mr *mr;
};

static pthread_mutex_t domains_lock = PTHREAD_MUTEX_INITIALIZER;
static struct list half_joined = { &half_joined, &half_joined };

void warn_of_pinning(const char *what, size_t bytes, int err)
{
	static atomic_uint_least64_t again;
	uint64_t now = clock_now();
	if (now < again)
		return;
	again = now + WARNING_INTERVAL;
	struct rlimit limit;
	if (getrlimit(RLIMIT_MEMLOCK, &limit) || limit.rlim_cur == RLIM_INFINITY)
		log_warning("cannot pin %zu KiB for %s: %s", bytes / 1024, what, strerror(-err));
	else
		log_warning("cannot pin %zu KiB for %s: the locked-memory limit is %llu KiB. "
			    "Raise it (ulimit -l, or LimitMEMLOCK= in the systemd unit)",
			    bytes / 1024, what, (unsigned long long)limit.rlim_cur / 1024);
}

static struct rdma_domain *join_existing(const struct ibv_context *device, const uint8_t *token)
{
	struct rdma_domain *found = NULL;
	pthread_mutex_lock(&domains_lock);
	for (struct list *at = half_joined.next; !found && at != &half_joined; at = at->next) {
		struct rdma_domain *domain = container_of(at, struct rdma_domain, link);
		if (domain->pd->context == device &&
		    !memcmp(domain->token, token, SESSION_TOKEN_BYTES))
			found = domain;
	}
	if (found) {
		list_remove(&found->link);
		found->references++;
	}
	pthread_mutex_unlock(&domains_lock);
	return found;
}

struct rdma_domain *domain_join(struct ibv_context *device, const uint8_t *token)
{
	struct rdma_domain *domain = token ? join_existing(device, token) : NULL;
	if (domain)
		return domain;
	domain = calloc(1, sizeof(*domain));
	if (!domain)
		return NULL;
	domain->pd = ibv_alloc_pd(device);
	if (!domain->pd) {
		free(domain);
		return NULL;
	}
	domain->references = 1;
	list_init(&domain->link);
	if (token) {
		memcpy(domain->token, token, SESSION_TOKEN_BYTES);
		pthread_mutex_lock(&domains_lock);
		list_append(&half_joined, &domain->link);
		pthread_mutex_unlock(&domains_lock);
	}
	return domain;
}

static void release(struct rdma_domain *domain, bool stream_left)
{
	pthread_mutex_lock(&domains_lock);
	if (stream_left) {
		list_remove(&domain->link);
		domain->admitted = RPC_LANES; /* and no one else will be */
		domain->usable = false;
	}
	bool last = !--domain->references;
	pthread_mutex_unlock(&domains_lock);
	if (last) {
		ibv_dealloc_pd(domain->pd);
		free(domain);
	}
}

void domain_leave(struct rdma_domain *domain)
{
	if (domain)
		release(domain, true);
}

struct ibv_pd *domain_pd(const struct rdma_domain *domain)
{
	return domain->pd;
}

int domain_admit(struct stream *stream, const uint8_t id[RPC_CLIENT_ID_BYTES])
{
	struct rdma_domain *domain = rdma_of(stream)->domain;
	if (!domain)
		return 0; /* a bulk lane, which gets no windows */
	pthread_mutex_lock(&domains_lock);
	if (!domain->admitted)
		memcpy(domain->client, id, RPC_CLIENT_ID_BYTES);
	bool admitted =
		domain->admitted < RPC_LANES && !memcmp(domain->client, id, RPC_CLIENT_ID_BYTES);
	if (admitted)
		domain->usable = ++domain->admitted == RPC_LANES;
	pthread_mutex_unlock(&domains_lock);
	return admitted ? 0 : -EACCES;
}

static void close_window(void *argument)
{
	struct rdma_window *window = argument;
	ibv_dereg_mr(window->mr);
	release(window->domain, false);
	free(window);
}

static void revoke_window(struct rpc_window *window)
{
	if (window)
		verbs_thread_run(close_window, window);
}

static int open_window(struct rdma_domain *domain, void *memory, size_t bytes,
		       struct rpc_window **out)
{
	struct rdma_window *window = malloc(sizeof(*window));
	if (!window)
		return -ENOMEM;
	/* Without write access, an untouched page could be pinned as the shared page of zeros. */
	window->mr = ibv_reg_mr(domain->pd, memory, bytes,
				IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_READ);
	if (!window->mr) {
		warn_of_pinning("lending", bytes, -errno);
		free(window);
		return -ENOBUFS;
	}
	window->domain = domain;
	pthread_mutex_lock(&domains_lock);
	domain->references++;
	pthread_mutex_unlock(&domains_lock);
	*out = (struct rpc_window *)window;
	return 0;
}

static int expose(const struct rpc_client *client, void *memory, size_t bytes,
		  struct rpc_window **window, struct rpc_remote *out)
{
	struct rdma_domain *domain =
		rdma_of(container_of(client, struct stream_client, client)->stream)->domain;
	if (!domain || !domain->usable)
		return -ENOTCONN;
	if (bytes > UINT32_MAX)
		return -EINVAL;
	const struct rdma_window *old = (struct rdma_window *)*window;
	if (!old || old->domain != domain || old->mr->addr != memory || old->mr->length != bytes) {
		revoke_window(*window);
		*window = NULL;
		int err = open_window(domain, memory, bytes, window);
		if (err)
			return err;
	}
	uint32_t key = ((struct rdma_window *)*window)->mr->rkey;
	*out = (struct rpc_remote){ (uintptr_t)memory, key, (uint32_t)bytes };
	return 0;
}

const struct rpc_exposer window_exposer = { .expose = expose, .revoke = revoke_window };
