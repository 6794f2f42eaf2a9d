#include "tools/files/file_walk.h"

#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "base/async_task.h"
#include "base/clock.h"
#include "base/poller.h"
#include "base/thread.h"
#include "base/util.h"
#include "common/system/failure.h"
#include "tools/cli/format.h"
#include "tools/cli/progress.h"

#define TERMINAL_TICK (250 * MILLISECOND)
#define PIPE_TICK (5 * SECOND)
enum { JOBS_DEFAULT = 16, JOBS_MAX = 256, LAST_CALLS_MS = 500 };

int file_walk_init(struct file_walk *walk, const struct invocation *invocation, struct error *why)
{
	walk->invocation = invocation;
	walk->began = clock_now();
	walk->jobs = JOBS_DEFAULT;
	walk->quiet = invocation_option(invocation, "quiet");
	walk->targets.follow = invocation_option(invocation, "follow");
	pthread_mutex_init(&walk->lock, NULL);
	if (!invocation->operand_count)
		return error_set(why, WRONG_USAGE,
				 "%s needs a path.\nName files or directories in a lendfs mount, "
				 "or - for a list on standard input.",
				 invocation->command->name);
	int err = option_number(invocation, "jobs", JOBS_MAX, &walk->jobs, why)
			  ?: invocation_deadline(invocation, &walk->deadline, why);
	return err ?: targets_init(&walk->targets, why);
}

void file_walk_free(struct file_walk *walk)
{
	targets_free(&walk->targets);
	operands_free(&walk->operands);
	pthread_mutex_destroy(&walk->lock);
}

int file_walk_read_operands(struct file_walk *walk, struct error *why)
{
	if (walk->operands.all)
		return 0;
	return operands_read(&walk->operands, walk->invocation,
			     invocation_option(walk->invocation, "null"), why);
}

/* ---- Workers ---- */

/* In order, so that a large file is read nearly as a stream. NULL once there is no more. */
static struct target *take_range(struct file_walk *walk, struct page_range *part)
{
	const struct targets *targets = &walk->targets;
	struct target *target = NULL;
	pthread_mutex_lock(&walk->lock);
	while (walk->skips && walk->next_target < targets->count &&
	       walk->skips(walk, walk->next_target, walk->next_page)) {
		walk->next_target++;
		walk->next_page = 0;
	}
	if (walk->next_target < targets->count && !targets->stop) {
		target = targets->all[walk->next_target];
		uint64_t pages = pages_in(target->bytes);
		part->first = walk->next_page;
		part->end = target->failed ? pages : min_u64(part->first + walk->step_pages, pages);
		walk->next_page = part->end < pages ? part->end : 0;
		walk->next_target += part->end == pages;
	}
	pthread_mutex_unlock(&walk->lock);
	return target;
}

static void *work_on_ranges(void *argument)
{
	struct file_walk *walk = argument;
	struct page_range part = { .fd = -1 };
	uint64_t bytes = 0;
	for (struct target *target; (target = take_range(walk, &part));) {
		if (target != part.target && !target->failed) {
			close_if_open(part.fd);
			part.target = target;
			part.fd = target_open(&walk->targets, target, &bytes);
		}
		if (part.target == target && part.fd >= 0 && part.end == pages_in(target->bytes)) {
			target_resize(&walk->targets, target, bytes);
			part.end = max_u64(part.first, pages_in(bytes));
		}
		int err = 0;
		if (!target->failed)
			err = part.fd < 0 ? part.fd : walk->step(walk, &part);
		if (err && err != -ECANCELED)
			target_failed(target, err);
		walk->pages_done += part.end - part.first;
	}
	close_if_open(part.fd);
	return NULL;
}

void file_walk_pass(struct file_walk *walk, range_work *step, uint64_t range_pages)
{
	walk->step = step;
	walk->step_pages = range_pages;
	walk->next_target = walk->next_page = 0;
	walk->pages_done = 0;
	walk->pass_began = clock_now();

	pthread_t helpers[JOBS_MAX];
	uint64_t wanted =
		min_u64(walk->jobs, walk->targets.count + walk->targets.pages / range_pages);
	unsigned started = 0;
	while (started + 1 < wanted &&
	       !thread_start(&helpers[started], "worker", work_on_ranges, walk))
		started++;
	work_on_ranges(walk);
	while (started)
		pthread_join(helpers[--started], NULL);
}

static int list_targets(struct file_walk *walk)
{
	struct targets *targets = &walk->targets;
	int err = file_walk_read_operands(walk, &walk->why);
	for (size_t i = 0; !err && i < walk->operands.count && !targets->stop; i++)
		err = targets_add(targets, walk->operands.all[i],
				  walk->group_by_operand ? (uint32_t)i : 0, &walk->why);
	if (targets->links && !walk->quiet)
		progress_note("symbolic links passed over: %s; --follow takes them",
			      format_count((double)targets->links).text);
	if (targets->foreign && !walk->quiet)
		progress_note("passed over as they are on other file systems: %s",
			      format_count((double)targets->foreign).text);
	walk->listed = !err && !targets->stop;
	return err;
}

static void lead(void *argument)
{
	struct file_walk *walk = argument;
	walk->status = list_targets(walk);
	if (walk->listed)
		walk->status = walk->work(walk);
}

/* ---- The main thread ---- */

/* The time left follows the recent pace, since what is pooled already takes next to none. */
struct progress_rate {
	uint64_t at, pages;
	double pages_a_second;
};

static void show_progress(const struct file_walk *walk, struct progress_rate *pace, uint64_t now)
{
	static const double MEMORY_SECONDS = 5;
	const struct targets *targets = &walk->targets;
	uint64_t pages = targets->pages;
	pages -= min_u64(walk->pages_skipped, pages);
	double all = (double)pages;
	uint64_t done = min_u64(walk->pages_done, pages), began = walk->pass_began;
	char text[256];
	if (!began || began >= now || !all) {
		snprintf(text, sizeof(text), "listing: %s files, %s",
			 format_count((double)targets->count).text, format_pages(all).text);
		progress_show(text);
		return;
	}
	if (pace->at < began || done < pace->pages)
		*pace = (struct progress_rate){ .at = began };
	double seconds = (double)(now - pace->at) / SECOND;
	double weight = pace->pages && seconds < MEMORY_SECONDS ? seconds / MEMORY_SECONDS : 1;
	double rate = weight * (double)(done - pace->pages) / seconds +
		      (1 - weight) * pace->pages_a_second;
	*pace = (struct progress_rate){ now, done, rate };
	snprintf(text, sizeof(text), "%s: %s of %s (%s), %s/s, %s left", walk->doing,
		 format_pages((double)done).text, format_pages(all).text,
		 format_ratio((double)done / all).text, format_pages(rate).text,
		 rate >= 1 ? format_duration((all - (double)done) / rate + 1).text
			   : "unknown time");
	progress_show(text);
}

/* One that is ignored, as under nohup, stays so. */
static int catch_signals(sigset_t *caught)
{
	static const int ending[] = { SIGINT, SIGTERM, SIGHUP };
	sigemptyset(caught);
	for (size_t i = 0; i < COUNT_OF(ending); i++) {
		struct sigaction action;
		if (!sigaction(ending[i], NULL, &action) && action.sa_handler != SIG_IGN)
			sigaddset(caught, ending[i]);
	}
	pthread_sigmask(SIG_BLOCK, caught, NULL);
	return signalfd(-1, caught, SFD_CLOEXEC);
}

static void await_leader(struct file_walk *walk, int ended_fd, int signals)
{
	struct pollfd events[] = { { ended_fd, POLLIN, 0 }, { signals, POLLIN, 0 } };
	struct progress_rate pace = { 0 };
	uint64_t tick = isatty(STDERR_FILENO) ? TERMINAL_TICK : PIPE_TICK;
	uint64_t deadline = walk->deadline, now = clock_now();
	uint64_t show_at = walk->quiet ? NEVER : now + min_u64(tick, SECOND);
	while (!events[0].revents && !events[1].revents && now < deadline) {
		if (now >= show_at) {
			show_progress(walk, &pace, now);
			show_at = now + tick;
		}
		struct timespec wait = clock_timespec(min_u64(show_at, deadline) - now);
		ppoll(events, COUNT_OF(events), &wait, NULL);
		now = clock_now();
	}

	struct signalfd_siginfo caught;
	if (events[1].revents && read(signals, &caught, sizeof(caught)) > 0)
		walk->signal = (int)caught.ssi_signo;
	walk->timed_out = !events[0].revents && !walk->signal;
	walk->targets.stop = !events[0].revents;
	walk->ended = poll(events, 1, LAST_CALLS_MS) > 0;
	progress_show(NULL);
}

static int outcome(const struct file_walk *walk, struct error *why)
{
	unsigned long failures = progress_failures();
	if (walk->signal || walk->timed_out)
		return error_set(why, -EINTR, "%s while %s.\nRun it again to go on from there.",
				 walk->signal ? "interrupted" : "the time ran out", walk->doing);
	if (walk->status) {
		*why = walk->why;
		return walk->status;
	}
	if (failures)
		return error_set(why, -EIO, "%s %s left out.", format_count((double)failures).text,
				 failures == 1 ? "path was" : "paths were");
	return 0;
}

/* By the signal, if there was one, so that a shell script that called us ends too. */
static void end_process(const struct file_walk *walk, const sigset_t *caught,
			const struct error *why)
{
	fflush(stdout);
	failure_print("lendfsctl", why, EXIT_FAILURE);
	pthread_sigmask(SIG_UNBLOCK, caught, NULL);
	if (walk->signal)
		raise(walk->signal);
	_exit(EXIT_FAILURE);
}

int file_walk_run(struct file_walk *walk, struct error *why)
{
	sigset_t caught;
	struct async_task *leader = NULL;
	int signals = catch_signals(&caught);
	if (signals < 0 || async_task_call(&leader, "leader", lead, walk))
		return error_set(why, -EAGAIN,
				 "cannot start a thread.\n"
				 "Check the limits on processes and on open files.");
	await_leader(walk, leader->fd, signals);
	if (walk->ended)
		async_task_join(&leader);
	walk->report(walk);
	int err = outcome(walk, why);
	if (walk->signal || !walk->ended)
		end_process(walk, &caught, why);
	close(signals);
	pthread_sigmask(SIG_UNBLOCK, &caught, NULL);
	fflush(stdout);
	return err;
}

json_t *file_walk_json(const struct file_walk *walk)
{
	const struct targets *targets = &walk->targets;
	return json_pack("{sIsIsIsfsIsIsIso}", "files", (json_int_t)targets->count, "bytes",
			 (json_int_t)targets->bytes, "pages", (json_int_t)targets->pages, "seconds",
			 (double)(clock_now() - walk->began) / SECOND, "skipped_links",
			 (json_int_t)targets->links, "skipped_foreign",
			 (json_int_t)targets->foreign, "failed", (json_int_t)progress_failures(),
			 "errors", progress_failures_json());
}
