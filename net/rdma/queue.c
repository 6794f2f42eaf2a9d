/* net/rdma/queue.c: a stream of bytes over SEND and RECV, paced by credits. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/poller.h"
#include "base/util.h"
#include "net/rdma/rdma.h"

enum {
	/* A bulk lane has no READs, and its binds and WRITEs take their place. */
	SEND_QUEUE_DEPTH = CREDITS + CONTROLS_MAX + READ_REQUESTS_MAX,
	INLINE_BYTES = 128,
	REAP_BATCH = 16,
	SEND_BATCH = 8,
};

/* A position in a list of buffers. */
struct iovec_cursor {
	const struct iovec *iov, *end;
	size_t offset;
};

int region_create(struct rdma_region *region, struct ibv_pd *pd, size_t size)
{
	void *bytes = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (bytes == MAP_FAILED)
		return -ENOMEM;
	madvise(bytes, size, MADV_DONTFORK);
	struct ibv_mr *mr = ibv_reg_mr(pd, bytes, size, IBV_ACCESS_LOCAL_WRITE);
	if (!mr) {
		warn_of_pinning("an RDMA connection's buffers", size, -errno);
		munmap(bytes, size);
		return -ENOBUFS;
	}
	*region = (struct rdma_region){ bytes, size, mr };
	return 0;
}

void region_destroy(struct rdma_region *region)
{
	if (!region->mr)
		return;
	ibv_dereg_mr(region->mr);
	munmap(region->bytes, region->size);
}

static uint8_t *receive_slot(const struct rdma_stream *rdma, unsigned slot)
{
	return rdma->slots.bytes + slot * rdma->receive_slot_bytes;
}

static uint8_t *send_slot(const struct rdma_stream *rdma, unsigned slot)
{
	return receive_slot(rdma, RECEIVE_SLOTS) + slot * rdma->send_slot_bytes;
}

static void disconnect(void *id)
{
	rdma_disconnect(id);
}

void queue_fail(struct rdma_stream *rdma, int cause)
{
	if (rdma->failure)
		return;
	rdma->failure = cause;
	/* This flushes the posted receives, which wakes the thread that sleeps on completions. */
	if (rdma->connected)
		verbs_thread_run(disconnect, rdma->id);
	pthread_cond_broadcast(&rdma->reaped);
}

static void post_receive(struct rdma_stream *rdma, unsigned slot)
{
	struct ibv_sge buffer = { (uintptr_t)receive_slot(rdma, slot),
				  (uint32_t)rdma->receive_slot_bytes, rdma->slots.mr->lkey };
	struct ibv_recv_wr work = { .wr_id = WORK_RECEIVE + slot,
				    .sg_list = &buffer,
				    .num_sge = 1 };
	struct ibv_recv_wr *failed;
	int err = rdma->failure ? 0 : ibv_post_recv(rdma->id->qp, &work, &failed);
	if (err)
		queue_fail(rdma, -abs(err));
}

static int create_pair(struct rdma_stream *rdma, unsigned inline_bytes)
{
	struct ibv_qp_init_attr attributes = {
		.send_cq = rdma->cq,
		.recv_cq = rdma->cq,
		.cap = { .max_send_wr = SEND_QUEUE_DEPTH,
			 .max_recv_wr = RECEIVE_SLOTS,
			 .max_send_sge = 1,
			 .max_recv_sge = 1,
			 .max_inline_data = inline_bytes },
		.qp_type = IBV_QPT_RC,
	};
	rdma->inline_bytes = inline_bytes;
	return rdma_create_qp(rdma->id, rdma->pd, &attributes) ? -errno : 0;
}

/* Some drivers pin their queues, and then ENOMEM is the locked-memory limit. */
static int verbs_failure(void)
{
	if (errno == ENOMEM)
		return -ENOBUFS;
	return errno ? -errno : -EIO;
}

/* Each vector interrupts a processor of its own. Bulk lanes take turns among themselves, so that
 * the busiest queues are the furthest spread. */
static int next_vector(const struct ibv_context *device, bool is_bulk)
{
	static atomic_uint turns[2];
	unsigned vectors = (unsigned)max_u64((uint64_t)device->num_comp_vectors, 1);
	unsigned turn = turns[is_bulk]++ % vectors;
	return (int)(is_bulk ? vectors - 1 - turn : turn);
}

int queue_create(struct rdma_stream *rdma)
{
	struct ibv_context *device = rdma->id->verbs;
	rdma->completions = ibv_create_comp_channel(device);
	if (!rdma->completions || fcntl(rdma->completions->fd, F_SETFL, O_NONBLOCK))
		return verbs_failure();
	rdma->cq = ibv_create_cq(device, SEND_QUEUE_DEPTH + RECEIVE_SLOTS, NULL, rdma->completions,
				 next_vector(device, rdma->is_bulk));
	if (!rdma->cq || (create_pair(rdma, INLINE_BYTES) && create_pair(rdma, 0)))
		return verbs_failure();
	int err = region_create(&rdma->slots, rdma->pd,
				RECEIVE_SLOTS * rdma->receive_slot_bytes +
					CREDITS * rdma->send_slot_bytes);
	if (err)
		return err;
	rdma->credits = CREDITS;
	for (unsigned slot = 0; slot < RECEIVE_SLOTS; slot++)
		post_receive(rdma, slot);
	return rdma->failure;
}

void queue_destroy_pair(struct rdma_stream *rdma)
{
	/* A bound window holds on to its queue pair. */
	for (struct rdma_grant *grant = rdma->grants; grant < rdma->grants + GRANTS_MAX; grant++) {
		if (grant->window)
			ibv_dealloc_mw(grant->window);
		grant->window = NULL;
	}
	if (rdma->id && rdma->id->qp)
		rdma_destroy_qp(rdma->id);
}

void queue_destroy(struct rdma_stream *rdma)
{
	/* The queue pair goes first: until then the device may write to the regions. */
	queue_destroy_pair(rdma);
	region_destroy(&rdma->staging);
	region_destroy(&rdma->slots);
	region_destroy(&rdma->read_buffer);
	if (rdma->cq)
		ibv_destroy_cq(rdma->cq);
	if (rdma->completions)
		ibv_destroy_comp_channel(rdma->completions);
}

struct post_call {
	struct ibv_qp *qp;
	struct ibv_send_wr *works;
	int err;
};

static void post(void *argument)
{
	struct post_call *posting = argument;
	struct ibv_send_wr *failed;
	posting->err = ibv_post_send(posting->qp, posting->works, &failed);
}

void queue_post(struct rdma_stream *rdma, struct ibv_send_wr *works)
{
	struct post_call posting = { .qp = rdma->id->qp, .works = works };
	if (rdma->posts_by_syscall)
		verbs_thread_run(post, &posting);
	else
		post(&posting);
	if (posting.err)
		queue_fail(rdma, -abs(posting.err));
}

/* The immediate data of the next SEND. */
static uint32_t take_owed(struct rdma_stream *rdma)
{
	uint32_t owed = htonl(rdma->owed);
	rdma->owed = 0;
	return owed;
}

static void post_control(struct rdma_stream *rdma, enum ibv_wr_opcode opcode)
{
	struct ibv_send_wr work = { .wr_id = WORK_CONTROL,
				    .opcode = opcode,
				    .send_flags = IBV_SEND_SIGNALED };
	if (opcode == IBV_WR_SEND_WITH_IMM)
		work.imm_data = take_owed(rdma);
	rdma->controls++;
	queue_post(rdma, &work);
}

static void return_credits(struct rdma_stream *rdma)
{
	if (rdma->owed >= CREDITS_OWED_MAX && rdma->controls < CONTROLS_MAX && !rdma->failure)
		post_control(rdma, IBV_WR_SEND_WITH_IMM);
}

/* Soft-RoCE passes on the kernel's flag, whose bit means something else in user space. */
static bool has_invalidated(const struct rdma_stream *rdma, const struct ibv_wc *done)
{
	return done->wc_flags &
	       (IBV_WC_WITH_INV | (rdma->posts_by_syscall ? IBV_WC_IP_CSUM_OK : 0));
}

static void on_receive(struct rdma_stream *rdma, const struct ibv_wc *done)
{
	unsigned slot = (unsigned)(done->wr_id - WORK_RECEIVE);
	bool has_credits = done->wc_flags & IBV_WC_WITH_IMM;
	uint32_t credits = has_credits ? ntohl(done->imm_data) : 0;
	bool closes_grant =
		has_invalidated(rdma, done) && place_on_invalidate(rdma, done->invalidated_rkey);
	if (done->opcode != IBV_WC_RECV || !(has_credits || closes_grant) ||
	    credits > CREDITS - rdma->credits) {
		queue_fail(rdma, -EPROTO);
		return;
	}
	rdma->credits += credits;
	if (done->byte_len)
		rdma->received[(rdma->first_received + rdma->received_count++) % RECEIVE_SLOTS] =
			(struct received_slot){ slot, 0, done->byte_len };
	else
		post_receive(rdma, slot);
}

static int failure_of(enum ibv_wc_status status)
{
	switch (status) {
	case IBV_WC_RETRY_EXC_ERR:
	case IBV_WC_RNR_RETRY_EXC_ERR:
		return -ETIMEDOUT;
	case IBV_WC_REM_ACCESS_ERR:
		return -ESTALE;
	case IBV_WC_LOC_PROT_ERR: /* the source of a placement was taken back */
	case IBV_WC_WR_FLUSH_ERR:
		return -ECONNRESET;
	default:
		log_warning("an RDMA request failed: %s", ibv_wc_status_str(status));
		return -EIO;
	}
}

static void complete(struct rdma_stream *rdma, const struct ibv_wc *done)
{
	if (done->status != IBV_WC_SUCCESS)
		queue_fail(rdma, failure_of(done->status));
	else if (done->wr_id == WORK_SEND)
		rdma->sends--;
	else if (done->wr_id == WORK_CONTROL)
		rdma->controls--;
	else if (done->wr_id == WORK_READ)
		reads_complete(rdma);
	else if (done->wr_id == WORK_PLACE)
		rdma->placements--;
	else if (done->wr_id >= WORK_RECEIVE)
		on_receive(rdma, done);
}

bool queue_reap(struct rdma_stream *rdma)
{
	struct ibv_wc done[REAP_BATCH];
	int count, total = 0;
	/* Bounded, for a peer can send empty messages without end; but by all that the queue holds,
	 * so whatever is left came after the caller armed it. */
	do {
		count = ibv_poll_cq(rdma->cq, REAP_BATCH, done);
		for (int i = 0; i < count; i++)
			complete(rdma, &done[i]);
		total += count;
	} while (count == REAP_BATCH && total < SEND_QUEUE_DEPTH + RECEIVE_SLOTS);
	if (count < 0)
		queue_fail(rdma, -EIO);
	if (!total)
		return false;
	return_credits(rdma);
	pthread_cond_broadcast(&rdma->reaped);
	return true;
}

bool queue_arm(struct rdma_stream *rdma)
{
	struct ibv_cq *cq;
	void *context;
	while (!ibv_get_cq_event(rdma->completions, &cq, &context))
		ibv_ack_cq_events(cq, 1);
	if (ibv_req_notify_cq(rdma->cq, 0))
		queue_fail(rdma, -EIO);
	return queue_reap(rdma);
}

static bool can_send(const struct rdma_stream *rdma)
{
	return rdma->credits && rdma->sends < CREDITS && rdma->placements < PLACEMENTS_MAX &&
	       !rdma->failure;
}

bool queue_ready(const struct rdma_stream *rdma, unsigned wanted)
{
	return rdma->failure || ((wanted & WANT_RECEIVE) && rdma->received_count) ||
	       ((wanted & WANT_SEND) && can_send(rdma));
}

/* Only the sleeper takes events, so it wakes for any completion, whoever reaps it. */
void queue_sleep(struct rdma_stream *rdma, uint64_t deadline)
{
	if (rdma->has_sleeper) {
		const struct timespec until = clock_timespec(deadline);
		pthread_cond_clockwait(&rdma->reaped, &rdma->lock, CLOCK_MONOTONIC, &until);
		return;
	}
	if (queue_arm(rdma) || rdma->failure)
		return;
	rdma->has_sleeper = true;
	pthread_mutex_unlock(&rdma->lock);
	poll_one(rdma->completions->fd, POLLIN, deadline);
	pthread_mutex_lock(&rdma->lock);
	rdma->has_sleeper = false;
	if (!queue_reap(rdma))
		pthread_cond_broadcast(&rdma->reaped); /* for another to take over */
}

void queue_wait(struct stream *stream, unsigned wanted, uint64_t deadline)
{
	struct rdma_stream *rdma = rdma_of(stream);
	pthread_mutex_lock(&rdma->lock);
	while (!queue_ready(rdma, wanted) && clock_now() < deadline)
		queue_sleep(rdma, deadline);
	pthread_mutex_unlock(&rdma->lock);
}

/* Copies up to `size` bytes between a slot and the cursor's buffers, and returns how many. */
static size_t copy(struct iovec_cursor *cursor, uint8_t *slot, size_t size, bool into_slot)
{
	size_t done = 0;
	while (done < size && cursor->iov < cursor->end) {
		uint8_t *buffer = (uint8_t *)cursor->iov->iov_base + cursor->offset;
		size_t bytes = min_u64(size - done, cursor->iov->iov_len - cursor->offset);
		memcpy(into_slot ? slot + done : buffer, into_slot ? buffer : slot + done, bytes);
		done += bytes;
		cursor->offset += bytes;
		if (cursor->offset == cursor->iov->iov_len)
			*cursor = (struct iovec_cursor){ cursor->iov + 1, cursor->end, 0 };
	}
	return done;
}

/* A SEND can return credits or close a grant, but not both. */
static void add_rider(struct rdma_stream *rdma, struct ibv_send_wr *work)
{
	work->opcode = rdma->must_invalidate ? IBV_WR_SEND_WITH_INV : IBV_WR_SEND_WITH_IMM;
	if (rdma->must_invalidate)
		work->invalidate_rkey = rdma->key_to_invalidate;
	else
		work->imm_data = take_owed(rdma);
	rdma->must_invalidate = false;
}

/* Fills a few slots, and posts them with one ring of the device's doorbell. */
static size_t send_some(struct rdma_stream *rdma, struct iovec_cursor *cursor)
{
	struct ibv_send_wr works[SEND_BATCH];
	struct ibv_sge buffers[SEND_BATCH];
	size_t sent = 0, count = 0;
	do {
		uint8_t *slot = send_slot(rdma, rdma->next_send_slot);
		size_t bytes = copy(cursor, slot, rdma->send_slot_bytes, true);
		buffers[count] =
			(struct ibv_sge){ (uintptr_t)slot, (uint32_t)bytes, rdma->slots.mr->lkey };
		works[count] = (struct ibv_send_wr){
			.wr_id = WORK_SEND,
			.next = &works[count + 1],
			.sg_list = &buffers[count],
			.num_sge = 1,
			.send_flags = IBV_SEND_SIGNALED |
				      (bytes <= rdma->inline_bytes ? IBV_SEND_INLINE : 0),
		};
		add_rider(rdma, &works[count]);
		rdma->next_send_slot = (rdma->next_send_slot + 1) % CREDITS;
		rdma->sends++;
		rdma->credits--;
		sent += bytes;
	} while (++count < SEND_BATCH && cursor->iov < cursor->end && can_send(rdma));
	works[count - 1].next = NULL;
	queue_post(rdma, works);
	return sent;
}

static ssize_t outcome(const struct rdma_stream *rdma, size_t bytes)
{
	if (bytes)
		return (ssize_t)bytes;
	return rdma->failure ? rdma->failure : -EAGAIN;
}

ssize_t queue_send(struct stream *stream, const struct iovec *iov, unsigned count)
{
	struct rdma_stream *rdma = rdma_of(stream);
	struct iovec_cursor cursor = { iov, iov + count, 0 };
	size_t sent = 0;
	pthread_mutex_lock(&rdma->lock);
	if (!can_send(rdma))
		queue_reap(rdma);
	while (cursor.iov < cursor.end && can_send(rdma))
		sent += send_some(rdma, &cursor);
	ssize_t result = outcome(rdma, sent);
	pthread_mutex_unlock(&rdma->lock);
	return result;
}

ssize_t queue_receive(struct stream *stream, const struct iovec *iov, unsigned count)
{
	struct rdma_stream *rdma = rdma_of(stream);
	struct iovec_cursor cursor = { iov, iov + count, 0 };
	size_t received = 0;
	pthread_mutex_lock(&rdma->lock);
	queue_reap(rdma);
	while (cursor.iov < cursor.end && rdma->received_count) {
		struct received_slot *slot = &rdma->received[rdma->first_received];
		size_t bytes = copy(&cursor, receive_slot(rdma, slot->number) + slot->start,
				    slot->end - slot->start, false);
		slot->start += bytes;
		received += bytes;
		if (slot->start < slot->end)
			break;
		post_receive(rdma, slot->number);
		rdma->first_received = (rdma->first_received + 1) % RECEIVE_SLOTS;
		rdma->received_count--;
		rdma->owed++;
		return_credits(rdma);
	}
	ssize_t result = outcome(rdma, received);
	pthread_mutex_unlock(&rdma->lock);
	return result;
}

/* An empty WRITE needs no key and no receive, and the peer's device answers it by itself. */
void queue_keep_alive(struct stream *stream)
{
	struct rdma_stream *rdma = rdma_of(stream);
	pthread_mutex_lock(&rdma->lock);
	queue_reap(rdma);
	if (!rdma->controls && !rdma->failure)
		post_control(rdma, IBV_WR_RDMA_WRITE);
	pthread_mutex_unlock(&rdma->lock);
}
