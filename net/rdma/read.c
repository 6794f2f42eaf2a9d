/* net/rdma/read.c: one-sided READs. They complete in order, so they land in a ring. */
#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "net/rdma/rdma.h"

enum { READ_BUFFER_BYTES = 2 * RPC_BULK_MAX };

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
	if (wrapped || end + read->bytes <= READ_BUFFER_BYTES)
		*offset = end;
	return *offset > oldest->offset || *offset + read->bytes <= oldest->offset;
}

static void post_batch(struct rdma_stream *rdma, struct remote_read *read, size_t offset)
{
	struct ibv_send_wr works[RPC_READS_MAX];
	struct ibv_sge buffers[RPC_READS_MAX];
	uintptr_t into = (uintptr_t)rdma->read_buffer.bytes + offset;
	unsigned count = 0;
	for (unsigned i = 0; i < read->count; i++) {
		const struct rpc_remote *range = &read->ranges[i];
		if (i && range[-1].key == range->key &&
		    range[-1].address + range[-1].bytes == range->address) {
			buffers[count - 1].length += range->bytes;
		} else {
			buffers[count] =
				(struct ibv_sge){ into, range->bytes, rdma->read_buffer.mr->lkey };
			works[count] = (struct ibv_send_wr){
				.wr_id = WORK_READ,
				.next = &works[count + 1],
				.sg_list = &buffers[count],
				.num_sge = 1,
				.opcode = IBV_WR_RDMA_READ,
				.wr.rdma = { range->address, range->key },
			};
			count++;
		}
		into += range->bytes;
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
		rpc_scatter(batch->read->into, 0, rdma->read_buffer.bytes + batch->offset,
			    batch->bytes);
		batch->read->done = true;
	}
	rdma->read_requests -= batch->requests;
	rdma->first_batch = (rdma->first_batch + 1) % READ_BATCHES_MAX;
	rdma->batch_count--;
}

static void create_read_buffer(void *argument)
{
	struct rdma_stream *rdma = argument;
	region_create(&rdma->read_buffer, rdma->pd, READ_BUFFER_BYTES);
}

int reads_start(struct stream *stream, struct remote_read *read, uint64_t deadline)
{
	struct rdma_stream *rdma = rdma_of(stream);
	size_t offset;
	pthread_mutex_lock(&rdma->lock);
	if (!rdma->read_buffer.mr)
		verbs_thread_run(create_read_buffer, rdma);
	if (!rdma->read_buffer.mr) {
		pthread_mutex_unlock(&rdma->lock);
		return -ENOBUFS;
	}
	if (!find_room(rdma, read, &offset))
		queue_reap(rdma);
	if (!find_room(rdma, read, &offset)) {
		pthread_mutex_unlock(&rdma->lock);
		thread_will_sleep();
		pthread_mutex_lock(&rdma->lock);
	}
	bool has_room;
	while (!(has_room = find_room(rdma, read, &offset)) && !rdma->failure &&
	       clock_now() < deadline)
		queue_sleep(rdma, deadline);
	if (has_room && !rdma->failure)
		post_batch(rdma, read, offset);
	int err = rdma->failure ?: has_room ? 0 : -EAGAIN;
	pthread_mutex_unlock(&rdma->lock);
	return err;
}

/* 0 once it is done, -EAGAIN until then, or why the stream ended. */
static int status_of(const struct rdma_stream *rdma, const struct remote_read *read)
{
	return read->done ? 0 : rdma->failure ?: -EAGAIN;
}

static int poll_for(struct rdma_stream *rdma, const struct remote_read *read, uint64_t deadline)
{
	uint64_t until = spin_begin(&rdma->spin, clock_now());
	int err;
	do {
		pthread_mutex_lock(&rdma->lock);
		queue_reap(rdma);
		err = status_of(rdma, read);
		pthread_mutex_unlock(&rdma->lock);
	} while (err == -EAGAIN && spin_again(min_u64(until, deadline)));
	spin_end(&rdma->spin, until, !err);
	return err;
}

int reads_finish(struct stream *stream, struct remote_read *read, uint64_t deadline)
{
	struct rdma_stream *rdma = rdma_of(stream);
	int err = poll_for(rdma, read, deadline);
	if (!err)
		return 0;
	if (err == -EAGAIN)
		thread_will_sleep();
	pthread_mutex_lock(&rdma->lock);
	while (!read->done && !rdma->failure && clock_now() < deadline)
		queue_sleep(rdma, deadline);
	err = status_of(rdma, read);
	for (unsigned i = 0; err && i < rdma->batch_count; i++)
		if (batch_at(rdma, i)->read == read)
			batch_at(rdma, i)->read = NULL;
	pthread_mutex_unlock(&rdma->lock);
	return err;
}
