/* Wake-ups cost more than most requests, so the loop avoids them. A thread is either polling, which
 * means that it will read /dev/fuse again within microseconds, or it is not. Idle threads sleep in
 * epoll, and /dev/fuse is armed there only while no one is polling, or requests are piling up. A
 * thread that may block therefore pays two cheap system calls, and wakes no one unless another
 * request really arrives meanwhile. Even those are a third of a request that the store answers from
 * its cache. So while none has been slow, threads take the risk of still counting as polling, and
 * the manager corrects that for one that turns out to have blocked. */
#include "fs/request/loop.h"

#include <fcntl.h>
#include <malloc.h>
#include <poll.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/spin.h"
#include "base/worker.h"
#include "fs/request/batch.h"
#include "fs/request/dispatch.h"

enum { IDLE_KEPT = 2, IDLE_MILLISECONDS = 5000, BACKLOG_CHECK_EVERY = 4, GROWTH_SHARE = 4 };
enum { EVENT_DEVICE, EVENT_OTHER };

#define SLOW_NS (250 * MICROSECOND)
#define CAUTION_NS (50 * MILLISECOND) /* after a slow request, no risks are taken for this long */
#define WATCH_NS (2 * MILLISECOND)

struct loop_thread {
	struct loop *loop;
	pthread_t id;
	_Atomic enum { THREAD_NONE, THREAD_RUNNING, THREAD_DONE } state;
	atomic_bool polling;
	uint64_t began_at;		     /* of a request that may block unannounced; else 0 */
	atomic_uint_least64_t at_risk_since; /* the same, if it still counts as polling */
	atomic_uint receiving; /* odd while it may have a request that is not yet sorted */
	unsigned handled;
	bool sorted;	 /* it has parked a request in place of receiving one */
	bool backlogged; /* when it last looked, another request was waiting */
	struct batch *batch;
	struct fuse_buf buffer;
	struct kernel_message message; /* what is in it */
};

struct loop {
	struct fs *fs;
	int device, epoll, ended, woken;
	unsigned polling_most; /* the programs that are waiting need processors too */
	atomic_bool stopping;
	atomic_bool spinning; /* one thread at a time spins */
	struct spin spin;

	/* It starts the threads, which would otherwise inherit a caller's rights. */
	struct worker manager;
	struct event manager_wakeup;
	atomic_bool watching, risk_taken;
	atomic_uint_least64_t cautious_until;

	pthread_mutex_t lock; /* for what follows; nothing nests inside it */
	bool armed;
	unsigned polling, idle;
	atomic_uint threads_used; /* those beyond have never run */
	unsigned threads_most;
	struct loop_thread threads[];
};

#define for_each_thread(at, loop) \
	for (struct loop_thread * (at) = (loop)->threads; \
	     (at) < (loop)->threads + (loop)->threads_used; (at)++)

static _Thread_local struct loop_thread *this_thread;

static void set_armed(struct loop *loop, bool armed)
{
	if (loop->armed == armed)
		return;
	struct epoll_event event = { .events = (armed ? EPOLLIN : 0) | EPOLLONESHOT };
	epoll_ctl(loop->epoll, EPOLL_CTL_MOD, loop->device, &event);
	loop->armed = armed;
}

static void stop_polling(void *argument)
{
	struct loop_thread *thread = argument;
	struct loop *loop = thread->loop;
	if (!atomic_exchange(&thread->polling, false))
		return;
	pthread_mutex_lock(&loop->lock);
	if (!--loop->polling)
		set_armed(loop, true);
	pthread_mutex_unlock(&loop->lock);
}

static void resume_polling(struct loop_thread *thread)
{
	struct loop *loop = thread->loop;
	if (thread->began_at) {
		uint64_t now = clock_now();
		if (now - thread->began_at > SLOW_NS)
			loop->cautious_until = now + CAUTION_NS;
		thread->at_risk_since = thread->began_at = 0;
	}
	if (thread->polling)
		return;
	pthread_mutex_lock(&loop->lock);
	thread->polling = true;
	loop->polling++;
	set_armed(loop, false);
	pthread_mutex_unlock(&loop->lock);
}

void loop_resume(void)
{
	if (this_thread)
		resume_polling(this_thread);
}

void loop_wake(void)
{
	eventfd_write(this_thread->loop->woken, 1);
}

static bool has_backlog(const struct loop *loop)
{
	struct pollfd device = { .fd = loop->device, .events = POLLIN };
	return poll(&device, 1, 0) > 0;
}

static void wake_another(struct loop *loop)
{
	pthread_mutex_lock(&loop->lock);
	if (loop->polling < loop->polling_most)
		set_armed(loop, true);
	pthread_mutex_unlock(&loop->lock);
}

static void end_session(struct loop *loop)
{
	loop->stopping = true;
	eventfd_write(loop->ended, 1);
	event_signal(&loop->fs->stop_wakeup);
}

/* Each is in a read that does not block, so there is nothing worth sleeping on. */
static void await_receivers(struct loop *loop)
{
	for_each_thread (thread, loop)
		for (unsigned seen = thread->receiving; seen % 2 && thread->receiving == seen;)
			sched_yield();
}

static bool receive(struct loop_thread *thread)
{
	struct loop *loop = thread->loop;
	thread->receiving++;
	int size = fuse_session_receive_buf(loop->fs->session, &thread->buffer);
	if (size > 0)
		protocol_decode(thread->buffer.mem, (size_t)size, &thread->message);
	bool sorted = size > 0 && dispatch_sort_begin(loop->fs->dispatch, &thread->message);
	thread->receiving++;
	if (sorted) {
		await_receivers(loop);
		dispatch_sort_end(loop->fs->dispatch);
		thread->sorted = true;
		return false;
	}
	if (size == -ENOMEM)
		clock_sleep(MILLISECOND); /* nothing announces that there is memory again */
	else if (size <= 0 && size != -EAGAIN && size != -EINTR)
		end_session(loop);
	return size > 0;
}

static bool poll_for_request(struct loop_thread *thread)
{
	struct loop *loop = thread->loop;
	if (receive(thread))
		return true;
	if (thread->sorted || atomic_exchange(&loop->spinning, true))
		return false;
	bool received = false;
	uint64_t until = spin_begin(&loop->spin, clock_now());
	while (!received && !thread->sorted && !loop->stopping && spin_again(until))
		received = receive(thread);
	spin_end(&loop->spin, until, received);
	loop->spinning = false;
	return received;
}

static void prepare_to_block(struct loop_thread *thread)
{
	struct loop *loop = thread->loop;
	thread->began_at = clock_now();
	if (thread->began_at < loop->cautious_until) {
		stop_polling(thread);
		return;
	}
	thread->at_risk_since = thread->began_at;
	if (!loop->risk_taken)
		loop->risk_taken = true;
	if (!loop->watching && !atomic_exchange(&loop->watching, true))
		event_signal(&loop->manager_wakeup);
}

void loop_may_block(void)
{
	if (this_thread)
		prepare_to_block(this_thread);
}

/* Batches the request in hand with those that follow, for as long as they are reads that can share
 * a round trip. Returns false if that leaves no request in hand. */
static bool serve_batch(struct loop_thread *thread)
{
	if (!thread->batch)
		thread->batch = batch_create();
	if (!thread->batch || !batch_add(thread->batch, &thread->message))
		return true;

	bool in_hand = false;
	unsigned followers = 0;
	for (; !in_hand && !batch_is_full(thread->batch) && receive(thread); followers++)
		in_hand = !batch_add(thread->batch, &thread->message);
	thread->backlogged = followers;
	if (batch_is_full(thread->batch))
		wake_another(thread->loop);
	batch_run(thread->batch);
	resume_polling(thread);
	return in_hand;
}

static void handle(struct loop_thread *thread)
{
	struct loop *loop = thread->loop;
	bool checks = ++thread->handled % BACKLOG_CHECK_EVERY == 0;
	if (checks)
		thread->backlogged = has_backlog(loop);
	if (thread->backlogged && !serve_batch(thread))
		return;
	if (checks && thread->backlogged)
		wake_another(loop);
	if (!(thread->message.traits & REQUEST_QUICK))
		prepare_to_block(thread);
	dispatch_serve(loop->fs->dispatch, &thread->message, NULL);
	resume_polling(thread);
}

/* Returns false once there is nothing to do. */
static bool serve_next(struct loop_thread *thread)
{
	struct dispatch *dispatch = thread->loop->fs->dispatch;
	thread->sorted = false;
	struct parked *parked = dispatch_next(dispatch);
	if (parked) {
		stop_polling(thread); /* or a long queue would keep it from the device */
		dispatch_resume(dispatch, parked);
		resume_polling(thread);
		return true;
	}
	if (!poll_for_request(thread))
		return thread->sorted;
	handle(thread);
	return true;
}

/* Returns false if the thread is not needed any more. It is counted as idle on entry. */
static bool sleep_until_needed(struct loop_thread *thread)
{
	struct loop *loop = thread->loop;
	for (int timeout = IDLE_MILLISECONDS;;) {
		struct epoll_event event;
		int ready = epoll_wait(loop->epoll, &event, 1, timeout);
		pthread_mutex_lock(&loop->lock);
		bool leaves = ready > 0 || (!ready && loop->idle > IDLE_KEPT);
		if (leaves && !--loop->idle)
			event_signal(&loop->manager_wakeup);
		if (ready > 0) {
			loop->armed &= event.data.u32 != EVENT_DEVICE;
			loop->polling++;
			thread->polling = true;
		}
		pthread_mutex_unlock(&loop->lock);
		if (leaves)
			return ready > 0;
		timeout = ready ? timeout : -1;
	}
}

static void count_idle(struct loop *loop, int change)
{
	pthread_mutex_lock(&loop->lock);
	loop->idle += change;
	pthread_mutex_unlock(&loop->lock);
}

static void *work(void *argument)
{
	struct loop_thread *thread = argument;
	struct loop *loop = thread->loop;
	this_thread = thread;
	thread_on_sleep(stop_polling, thread);
	while (sleep_until_needed(thread) && !loop->stopping) {
		while (!loop->stopping && serve_next(thread)) {
		}
		count_idle(loop, 1);
		stop_polling(thread);
	}
	free(thread->buffer.mem);
	free(thread->batch);
	thread->buffer = (struct fuse_buf){ 0 };
	thread->batch = NULL;

	thread->state = THREAD_DONE;
	event_signal(&loop->manager_wakeup);
	return NULL;
}

/* Joins those who have left, and returns how many are still running. */
static unsigned join_threads(struct loop *loop)
{
	unsigned running = 0;
	bool any_left = false;
	for_each_thread (at, loop) {
		if (at->state == THREAD_DONE) {
			pthread_join(at->id, NULL);
			at->state = THREAD_NONE;
			any_left = true;
		}
		running += at->state == THREAD_RUNNING;
	}
	if (any_left)
		malloc_trim(0); /* or the heap would keep their buffers */
	return running;
}

/* Keeps one idle. The more are busy, the more it starts at once, since it has to compete with them
 * for a processor. Only the manager calls it, once that runs. */
static int adjust_threads(struct loop *loop)
{
	unsigned wanted = 1 + join_threads(loop) / GROWTH_SHARE;
	pthread_mutex_lock(&loop->lock);
	wanted = loop->idle ? 0 : wanted;
	pthread_mutex_unlock(&loop->lock);
	for (unsigned i = 0; wanted && i < loop->threads_most; i++) {
		struct loop_thread *thread = &loop->threads[i];
		if (thread->state != THREAD_NONE)
			continue;
		thread->loop = loop;
		thread->state = THREAD_RUNNING;
		loop->threads_used = (unsigned)max_u64(loop->threads_used, i + 1);
		count_idle(loop, 1);
		int err = thread_start(&thread->id, "fuse", work, thread);
		if (err) {
			thread->state = THREAD_NONE;
			count_idle(loop, -1);
			return err;
		}
		wanted--;
	}
	return 0;
}

/* Returns when to look again. */
static uint64_t watch(struct loop *loop, uint64_t now)
{
	/* Cleared first, so that a thread whose risk is missed here signals. */
	if (!atomic_exchange(&loop->risk_taken, false))
		loop->watching = false;
	for_each_thread (at, loop) {
		uint64_t since = at->at_risk_since;
		if (!since || !at->polling)
			continue;
		loop->watching = true;
		if (since + SLOW_NS < now) {
			loop->cautious_until = now + CAUTION_NS;
			stop_polling(at);
		}
	}
	return loop->watching ? now + WATCH_NS : NEVER;
}

static uint64_t manage(void *self)
{
	struct loop *loop = self;
	if (loop->stopping)
		return NEVER;
	uint64_t now = clock_now();
	uint64_t retry = adjust_threads(loop) ? now + 100 * MILLISECOND : NEVER;
	return min_u64(retry, watch(loop, now));
}

static int prepare(struct loop *loop, struct error *why)
{
	loop->epoll = epoll_create1(EPOLL_CLOEXEC);
	loop->ended = eventfd(0, EFD_CLOEXEC);
	loop->woken = eventfd(0, EFD_CLOEXEC);
	struct epoll_event device = { EPOLLIN | EPOLLONESHOT, { .u32 = EVENT_DEVICE } },
			   end = { EPOLLIN, { .u32 = EVENT_OTHER } },
			   wake = { EPOLLIN | EPOLLET, { .u32 = EVENT_OTHER } };
	if (loop->epoll < 0 || loop->ended < 0 || loop->woken < 0 ||
	    epoll_ctl(loop->epoll, EPOLL_CTL_ADD, loop->woken, &wake) ||
	    fcntl(loop->device, F_SETFL, fcntl(loop->device, F_GETFL) | O_NONBLOCK) ||
	    epoll_ctl(loop->epoll, EPOLL_CTL_ADD, loop->device, &device) ||
	    epoll_ctl(loop->epoll, EPOLL_CTL_ADD, loop->ended, &end))
		return -errno;
	loop->armed = true;

	const struct worker_loop manager = {
		.name = "manager", .step = manage, .self = loop, .wakeup = &loop->manager_wakeup
	};
	return adjust_threads(loop) ?: worker_start(&loop->manager, manager, why);
}

int loop_start(struct fs *fs, unsigned threads, struct error *why)
{
	struct loop *loop = calloc(1, sizeof(*loop) + threads * sizeof(struct loop_thread));
	if (!loop)
		return error_set(why, -ENOMEM, "out of memory while starting the file system");
	loop->fs = fs;
	loop->threads_most = threads;
	loop->device = fuse_session_fd(fs->session);
	loop->polling_most = (thread_processors() + 1) / 2;
	thread_init_lock(&loop->lock);

	int err = prepare(loop, why);
	if (err) {
		loop_stop(loop);
		return error_set(why, err,
				 "cannot start serving the mount: %s.\n"
				 "Check the limits on open files and on processes.",
				 strerror(-err));
	}
	fs->loop = loop;
	return 0;
}

int loop_ended_fd(const struct loop *loop)
{
	return loop->ended;
}

bool loop_has_ended(const struct loop *loop)
{
	return loop->stopping;
}

void loop_stop(struct loop *loop)
{
	if (!loop)
		return;
	end_session(loop);
	worker_stop(&loop->manager);
	for_each_thread (at, loop)
		if (at->state != THREAD_NONE)
			pthread_join(at->id, NULL);
	if (loop->epoll >= 0)
		close(loop->epoll);
	if (loop->ended >= 0)
		close(loop->ended);
	if (loop->woken >= 0)
		close(loop->woken);
	pthread_mutex_destroy(&loop->lock);
	free(loop);
}
