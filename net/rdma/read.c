/* net/rdma/read.c: one-sided READs. They complete in order, so they land in a ring. */
#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "net/rdma/rdma.h"

enum { LANDING_BYTES = 2 * RPC_BULK_MAX };

static struct read_batch *batch_at(struct rdma_stream *rdma, unsigned position)
{
	return &rdma->batches[(rdma->first_batch + position) % READ_BATCHES_MAX];
}

static bool find_room(struct rdma_stream *rdma, const struct remote_read *read, size_t *offset)
{
	*offset = 0;
	if (!rdma->batch_count)
		return true;
	if (rdma->batch_count == READ_BATCHES_MAX ||
	    rdma->read_requests + read->count > READ_REQUESTS_MAX)
		return false;
	const struct read_batch *oldest = batch_at(rdma, 0);
	const struct read_batch *newest = batch_at(rdma, rdma->batch_count - 1);
	size_t end = newest->offset + newest->bytes;
	bool wrapped = newest->offset < oldest->offset;
	if (wrapped || end + read->bytes <= LANDING_BYTES)
		*offset = end;
	return *offset > oldest->offset || *offset + read->bytes <= oldest->offset;
}

static void post_batch(struct rdma_stream *rdma, struct remote_read *read, size_t offset)
{
	struct ibv_send_wr works[RPC_READS_MAX];
	struct ibv_sge buffers[RPC_READS_MAX];
	uintptr_t into = (uintptr_t)rdma->landing.bytes + offset;
	unsigned count = 0;
	for (unsigned i = 0; i < read->count; i++) {
		const struct rpc_remote *stretch = &read->stretches[i];
		if (i && stretch[-1].key == stretch->key &&
		    stretch[-1].address + stretch[-1].bytes == stretch->address) {
			buffers[count - 1].length += stretch->bytes;
		} else {
			buffers[count] =
				(struct ibv_sge){ into, stretch->bytes, rdma->landing.mr->lkey };
			works[count] = (struct ibv_send_wr){
				.wr_id = WORK_READ,
				.next = &works[count + 1],
				.sg_list = &buffers[count],
				.num_sge = 1,
				.opcode = IBV_WR_RDMA_READ,
				.wr.rdma = { stretch->address, stretch->key },
			};
			count++;
		}
		into += stretch->bytes;
	}
	works[count - 1].next = NULL;
	works[count - 1].send_flags = IBV_SEND_SIGNALED;
	queue_post(rdma, works);
	if (rdma->failure)
		return;
	*batch_at(rdma, rdma->batch_count++) =
		(struct read_batch){ read, offset, read->bytes, count };
	rdma->read_requests += count;
}

void reads_complete(struct rdma_stream *rdma)
{
	if (!rdma->batch_count)
		return; /* part of a batch that could not be posted whole */
	struct read_batch *batch = batch_at(rdma, 0);
	if (batch->read) {
		memcpy(batch->read->into, rdma->landing.bytes + batch->offset, batch->bytes);
		batch->read->done = true;
	}
	rdma->read_requests -= batch->requests;
	rdma->first_batch = (rdma->first_batch + 1) % READ_BATCHES_MAX;
	rdma->batch_count--;
}

static void prepare_to_sleep(struct rdma_stream *rdma)
{
	pthread_mutex_unlock(&rdma->lock);
	thread_will_sleep();
	pthread_mutex_lock(&rdma->lock);
}

static int await_room(struct rdma_stream *rdma, const struct remote_read *read, size_t *offset,
		      uint64_t deadline)
{
	if (!find_room(rdma, read, offset))
		queue_reap(rdma);
	if (!find_room(rdma, read, offset))
		prepare_to_sleep(rdma);
	while (!rdma->failure && !find_room(rdma, read, offset)) {
		if (clock_now() >= deadline)
			return -EAGAIN;
		queue_sleep(rdma, deadline);
	}
	return rdma->failure;
}

static void create_landing(void *argument)
{
	struct rdma_stream *rdma = argument;
	region_create(&rdma->landing, domain_pd(rdma->domain), LANDING_BYTES);
}

int reads_start(struct stream *stream, struct remote_read *read, uint64_t deadline)
{
	struct rdma_stream *rdma = rdma_of(stream);
	size_t offset;
	pthread_mutex_lock(&rdma->lock);
	if (!rdma->landing.mr)
		deputy_run(create_landing, rdma);
	int err = rdma->landing.mr ? await_room(rdma, read, &offset, deadline) : -ENOBUFS;
	if (!err) {
		post_batch(rdma, read, offset);
		err = rdma->failure;
	}
	pthread_mutex_unlock(&rdma->lock);
	return err;
}

static bool is_over(const struct rdma_stream *rdma, const struct remote_read *read)
{
	return read->done || rdma->failure;
}

static void poll_for(struct rdma_stream *rdma, const struct remote_read *read, uint64_t deadline)
{
	uint64_t until = spin_begin(&rdma->spin, clock_now());
	bool again = true;
	for (queue_reap(rdma); again && !is_over(rdma, read); queue_reap(rdma)) {
		pthread_mutex_unlock(&rdma->lock);
		again = spin_again(min_u64(until, deadline));
		pthread_mutex_lock(&rdma->lock);
	}
	spin_end(&rdma->spin, until, read->done);
}

int reads_finish(struct stream *stream, struct remote_read *read, uint64_t deadline)
{
	struct rdma_stream *rdma = rdma_of(stream);
	pthread_mutex_lock(&rdma->lock);
	poll_for(rdma, read, deadline);
	if (!is_over(rdma, read))
		prepare_to_sleep(rdma);
	while (!is_over(rdma, read) && clock_now() < deadline)
		queue_sleep(rdma, deadline);

	int err = 0;
	if (!read->done) {
		err = rdma->failure ? rdma->failure : -EAGAIN;
		for (unsigned i = 0; i < rdma->batch_count; i++)
			if (batch_at(rdma, i)->read == read)
				batch_at(rdma, i)->read = NULL;
	}
	pthread_mutex_unlock(&rdma->lock);
	return err;
}
