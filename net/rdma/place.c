/* net/rdma/place.c: direct placement on bulk lanes.
 *
 * The caller grants the memory that a reply is wanted in, as a type 2 memory window, which only
 * this queue pair can use. The server WRITEs there, and its next SEND invalidates the window. So by
 * the time the reply is read, the caller's own device has closed the memory again. */
#include <errno.h>
#include <string.h>

#include "net/rdma/rdma.h"

/* ---- The caller's side ---- */

static struct rdma_grant *grant_with(struct rdma_stream *rdma, uint32_t key)
{
	for (struct rdma_grant *grant = rdma->grants; grant < rdma->grants + GRANTS_MAX; grant++)
		if (grant->state != GRANT_FREE && grant->key == key)
			return grant;
	return NULL;
}

static struct rdma_grant *first_free(struct rdma_stream *rdma)
{
	for (struct rdma_grant *grant = rdma->grants; grant < rdma->grants + GRANTS_MAX; grant++)
		if (grant->state == GRANT_FREE)
			return grant;
	return NULL;
}

static void add_window(void *argument)
{
	struct rdma_stream *rdma = argument;
	struct rdma_grant *grant = first_free(rdma);
	grant->window = ibv_alloc_mw(rdma->pd, IBV_MW_TYPE_2);
	rdma->can_grant = grant->window || grant > rdma->grants;
}

static void bind_window(struct rdma_stream *rdma, struct rdma_grant *grant, struct ibv_mr *mr,
			struct rpc_remote *remote)
{
	remote->key = ibv_inc_rkey(grant->window->rkey);
	struct ibv_send_wr work = {
		.wr_id = WORK_UNSIGNALLED,
		.opcode = IBV_WR_BIND_MW,
		.bind_mw = { grant->window,
			     remote->key,
			     { mr, remote->address, remote->bytes, IBV_ACCESS_REMOTE_WRITE } },
	};
	queue_post(rdma, &work);
	grant->window->rkey = grant->key = remote->key;
	grant->state = GRANT_OPEN;
}

bool place_grant(struct stream *stream, void *memory, size_t bytes, struct rpc_remote *out)
{
	struct rdma_stream *rdma = rdma_of(stream);
	struct ibv_mr *mr =
		rdma->can_grant ? device_find_memory(rdma->device, memory, bytes) : NULL;
	if (!mr)
		return false;
	*out = (struct rpc_remote){ .address = (uintptr_t)memory, .bytes = (uint32_t)bytes };
	pthread_mutex_lock(&rdma->lock);
	struct rdma_grant *grant = rdma->failure ? NULL : first_free(rdma);
	if (grant && !grant->window)
		verbs_thread_run(add_window, rdma);
	bool granted = grant && grant->window;
	if (granted)
		bind_window(rdma, grant, mr, out);
	pthread_mutex_unlock(&rdma->lock);
	return granted;
}

bool place_on_invalidate(struct rdma_stream *rdma, uint32_t key)
{
	struct rdma_grant *grant = grant_with(rdma, key);
	if (grant)
		grant->state = GRANT_CLOSED;
	return grant;
}

static void destroy_pair(void *rdma)
{
	queue_destroy_pair(rdma);
}

/* Invalidating an open window from this side would only put off the end: the late WRITE would fail
 * the queue pair. And it would wait behind any SEND that a dead peer has not acknowledged. */
bool place_withdraw(struct stream *stream, uint32_t key)
{
	struct rdma_stream *rdma = rdma_of(stream);
	pthread_mutex_lock(&rdma->lock);
	struct rdma_grant *grant = grant_with(rdma, key);
	if (grant->state == GRANT_OPEN)
		queue_reap(rdma);
	bool closed = grant->state == GRANT_CLOSED;
	if (!closed && rdma->id->qp) {
		queue_fail(rdma, -ETIMEDOUT);
		verbs_thread_run(destroy_pair, rdma);
	}
	grant->state = GRANT_FREE;
	pthread_mutex_unlock(&rdma->lock);
	return closed;
}

/* ---- The server's side ---- */

/* False unless all the parts are in registered memory. */
static bool find_in_place(struct rdma_stream *rdma, const struct iovec *parts, unsigned count,
			  struct ibv_sge *pieces)
{
	if (count > PLACEMENT_WRITES_MAX)
		return false;
	for (unsigned i = 0; i < count; i++) {
		const struct ibv_mr *mr =
			device_find_memory(rdma->device, parts[i].iov_base, parts[i].iov_len);
		if (!mr)
			return false;
		pieces[i] = (struct ibv_sge){ (uintptr_t)parts[i].iov_base,
					      (uint32_t)parts[i].iov_len, mr->lkey };
	}
	return true;
}

/* Copies the parts into one piece. */
static bool stage(struct rdma_stream *rdma, const struct iovec *parts, unsigned count,
		  struct ibv_sge *piece)
{
	if (!rdma->staging.mr && !rdma->cannot_stage)
		rdma->cannot_stage = region_create(&rdma->staging, rdma->pd,
						   (size_t)PLACEMENTS_MAX * RPC_BULK_MAX);
	if (rdma->cannot_stage)
		return false;
	uint8_t *start = rdma->staging.bytes + (size_t)rdma->next_placement * RPC_BULK_MAX,
		*end = start;
	for (unsigned i = 0; i < count; i++)
		end = mempcpy(end, parts[i].iov_base, parts[i].iov_len);
	*piece = (struct ibv_sge){ (uintptr_t)start, (uint32_t)(end - start),
				   rdma->staging.mr->lkey };
	return true;
}

static void post_writes(struct rdma_stream *rdma, const struct rpc_remote *target,
			struct ibv_sge *pieces, unsigned count)
{
	struct ibv_send_wr works[PLACEMENT_WRITES_MAX];
	uint64_t address = target->address;
	for (unsigned i = 0; i < count; address += pieces[i++].length) {
		bool last = i + 1 == count;
		works[i] = (struct ibv_send_wr){
			.wr_id = last ? WORK_PLACE : WORK_UNSIGNALLED,
			.next = last ? NULL : &works[i + 1],
			.sg_list = &pieces[i],
			.num_sge = 1,
			.opcode = IBV_WR_RDMA_WRITE,
			.send_flags = last ? IBV_SEND_SIGNALED : 0,
			.wr.rdma = { address, target->key },
		};
	}
	rdma->placements++;
	rdma->next_placement = (rdma->next_placement + 1) % PLACEMENTS_MAX;
	queue_post(rdma, works);
}

/* There is room for one more placement, since the last SEND waited for that. */
enum placement place_write(struct stream *stream, const struct rpc_remote *target,
			   const struct iovec *parts, unsigned count)
{
	struct rdma_stream *rdma = rdma_of(stream);
	struct ibv_sge pieces[PLACEMENT_WRITES_MAX];
	pthread_mutex_lock(&rdma->lock);
	enum placement placement = NOT_PLACED;
	if (count && rdma->device && !rdma->failure) {
		if (find_in_place(rdma, parts, count, pieces))
			placement = PLACED_UNHELD;
		else if (stage(rdma, parts, count, pieces))
			placement = PLACED_COPY;
	}
	if (placement)
		post_writes(rdma, target, pieces, placement == PLACED_COPY ? 1 : count);
	rdma->must_invalidate = true;
	rdma->key_to_invalidate = target->key;
	pthread_mutex_unlock(&rdma->lock);
	return placement;
}
