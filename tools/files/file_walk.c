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

int errand_init(struct errand *errand, const struct invocation *invocation, struct error *why)
{
	errand->invocation = invocation;
	errand->began = clock_now();
	errand->jobs = JOBS_DEFAULT;
	errand->quiet = invocation_option(invocation, "quiet");
	errand->targets.follow = invocation_option(invocation, "follow");
	pthread_mutex_init(&errand->lock, NULL);
	if (!invocation->operand_count)
		return error_set(why, WRONG_USAGE,
				 "%s needs a path.\nName files or directories in a lendfs mount, "
				 "or - for a list on standard input.",
				 invocation->command->name);
	int err = option_number(invocation, "jobs", JOBS_MAX, &errand->jobs, why)
			  ?: invocation_deadline(invocation, &errand->deadline, why);
	return err ?: targets_init(&errand->targets, why);
}

void errand_free(struct errand *errand)
{
	targets_free(&errand->targets);
	operands_free(&errand->operands);
	pthread_mutex_destroy(&errand->lock);
}

int errand_read_operands(struct errand *errand, struct error *why)
{
	if (errand->operands.all)
		return 0;
	return operands_read(&errand->operands, errand->invocation,
			     invocation_option(errand->invocation, "null"), why);
}

/* ---- Workers ---- */

/* In order, so that a large file is read nearly as a stream. NULL once there is no more. */
static struct target *take_stretch(struct errand *errand, struct stretch *stretch)
{
	const struct targets *targets = &errand->targets;
	struct target *target = NULL;
	pthread_mutex_lock(&errand->lock);
	while (errand->skips && errand->next_target < targets->count &&
	       errand->skips(errand, errand->next_target, errand->next_page)) {
		errand->next_target++;
		errand->next_page = 0;
	}
	if (errand->next_target < targets->count && !targets->stop) {
		target = targets->all[errand->next_target];
		uint64_t pages = pages_in(target->bytes);
		stretch->first = errand->next_page;
		stretch->end = target->failed ? pages
					      : min_u64(stretch->first + errand->step_pages, pages);
		errand->next_page = stretch->end < pages ? stretch->end : 0;
		errand->next_target += stretch->end == pages;
	}
	pthread_mutex_unlock(&errand->lock);
	return target;
}

static void *work_on_stretches(void *argument)
{
	struct errand *errand = argument;
	struct stretch stretch = { .fd = -1 };
	uint64_t bytes = 0;
	for (struct target *target; (target = take_stretch(errand, &stretch));) {
		if (target != stretch.target && !target->failed) {
			close_if_open(stretch.fd);
			stretch.target = target;
			stretch.fd = target_open(&errand->targets, target, &bytes);
		}
		if (stretch.target == target && stretch.fd >= 0 &&
		    stretch.end == pages_in(target->bytes)) {
			target_resize(&errand->targets, target, bytes);
			stretch.end = max_u64(stretch.first, pages_in(bytes));
		}
		int err = 0;
		if (!target->failed)
			err = stretch.fd < 0 ? stretch.fd : errand->step(errand, &stretch);
		if (err && err != -ECANCELED)
			target_failed(target, err);
		errand->pages_done += stretch.end - stretch.first;
	}
	close_if_open(stretch.fd);
	return NULL;
}

void errand_pass(struct errand *errand, stretch_work *step, uint64_t stretch_pages)
{
	errand->step = step;
	errand->step_pages = stretch_pages;
	errand->next_target = errand->next_page = 0;
	errand->pages_done = 0;
	errand->pass_began = clock_now();

	pthread_t helpers[JOBS_MAX];
	uint64_t wanted = min_u64(errand->jobs,
				  errand->targets.count + errand->targets.pages / stretch_pages);
	unsigned started = 0;
	while (started + 1 < wanted &&
	       !thread_start(&helpers[started], "worker", work_on_stretches, errand))
		started++;
	work_on_stretches(errand);
	while (started)
		pthread_join(helpers[--started], NULL);
}

static int list_targets(struct errand *errand)
{
	struct targets *targets = &errand->targets;
	int err = errand_read_operands(errand, &errand->why);
	for (size_t i = 0; !err && i < errand->operands.count && !targets->stop; i++)
		err = targets_add(targets, errand->operands.all[i],
				  errand->group_by_operand ? (uint32_t)i : 0, &errand->why);
	if (targets->links && !errand->quiet)
		remark("symbolic links passed over: %s; --follow takes them",
		       format_count((double)targets->links).text);
	if (targets->foreign && !errand->quiet)
		remark("passed over as they are on other file systems: %s",
		       format_count((double)targets->foreign).text);
	errand->listed = !err && !targets->stop;
	return err;
}

static void lead(void *argument)
{
	struct errand *errand = argument;
	errand->status = list_targets(errand);
	if (errand->listed)
		errand->status = errand->work(errand);
}

/* ---- The main thread ---- */

/* The time left follows the recent pace, since what is pooled already takes next to none. */
struct pace {
	uint64_t at, pages;
	double pages_a_second;
};

static void show_progress(const struct errand *errand, struct pace *pace, uint64_t now)
{
	static const double MEMORY_SECONDS = 5;
	const struct targets *targets = &errand->targets;
	uint64_t pages = targets->pages;
	pages -= min_u64(errand->pages_skipped, pages);
	double all = (double)pages;
	uint64_t done = min_u64(errand->pages_done, pages), began = errand->pass_began;
	char text[256];
	if (!began || began >= now || !all) {
		snprintf(text, sizeof(text), "listing: %s files, %s",
			 format_count((double)targets->count).text, format_pages(all).text);
		remark_progress(text);
		return;
	}
	if (pace->at < began || done < pace->pages)
		*pace = (struct pace){ .at = began };
	double seconds = (double)(now - pace->at) / SECOND;
	double weight = pace->pages && seconds < MEMORY_SECONDS ? seconds / MEMORY_SECONDS : 1;
	double rate = weight * (double)(done - pace->pages) / seconds +
		      (1 - weight) * pace->pages_a_second;
	*pace = (struct pace){ now, done, rate };
	snprintf(text, sizeof(text), "%s: %s of %s (%s), %s/s, %s left", errand->doing,
		 format_pages((double)done).text, format_pages(all).text,
		 format_ratio((double)done / all).text, format_pages(rate).text,
		 rate >= 1 ? format_duration((all - (double)done) / rate + 1).text
			   : "unknown time");
	remark_progress(text);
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

static void supervise(struct errand *errand, int ended_fd, int signals)
{
	struct pollfd events[] = { { ended_fd, POLLIN, 0 }, { signals, POLLIN, 0 } };
	struct pace pace = { 0 };
	uint64_t tick = isatty(STDERR_FILENO) ? TERMINAL_TICK : PIPE_TICK;
	uint64_t deadline = errand->deadline, now = clock_now();
	uint64_t show_at = errand->quiet ? NEVER : now + min_u64(tick, SECOND);
	while (!events[0].revents && !events[1].revents && now < deadline) {
		if (now >= show_at) {
			show_progress(errand, &pace, now);
			show_at = now + tick;
		}
		struct timespec wait = clock_timespec(min_u64(show_at, deadline) - now);
		ppoll(events, COUNT_OF(events), &wait, NULL);
		now = clock_now();
	}

	struct signalfd_siginfo caught;
	if (events[1].revents && read(signals, &caught, sizeof(caught)) > 0)
		errand->signal = (int)caught.ssi_signo;
	errand->timed_out = !events[0].revents && !errand->signal;
	errand->targets.stop = !events[0].revents;
	errand->ended = poll(events, 1, LAST_CALLS_MS) > 0;
	remark_progress(NULL);
}

static int outcome(const struct errand *errand, struct error *why)
{
	unsigned long failures = remarked_failures();
	if (errand->signal || errand->timed_out)
		return error_set(why, -EINTR, "%s while %s.\nRun it again to go on from there.",
				 errand->signal ? "interrupted" : "the time ran out",
				 errand->doing);
	if (errand->status) {
		*why = errand->why;
		return errand->status;
	}
	if (failures)
		return error_set(why, -EIO, "%s %s left out.", format_count((double)failures).text,
				 failures == 1 ? "path was" : "paths were");
	return 0;
}

/* By the signal, if there was one, so that a shell script that called us ends too. */
static void end_process(const struct errand *errand, const sigset_t *caught,
			const struct error *why)
{
	fflush(stdout);
	complain("lendfsctl", why, EXIT_FAILURE);
	pthread_sigmask(SIG_UNBLOCK, caught, NULL);
	if (errand->signal)
		raise(errand->signal);
	_exit(EXIT_FAILURE);
}

int errand_run(struct errand *errand, struct error *why)
{
	sigset_t caught;
	struct async_task *leader = NULL;
	int signals = catch_signals(&caught);
	if (signals < 0 || async_task_call(&leader, "leader", lead, errand))
		return error_set(why, -EAGAIN,
				 "cannot start a thread.\n"
				 "Check the limits on processes and on open files.");
	supervise(errand, leader->fd, signals);
	if (errand->ended)
		async_task_join(&leader);
	errand->report(errand);
	int err = outcome(errand, why);
	if (errand->signal || !errand->ended)
		end_process(errand, &caught, why);
	close(signals);
	pthread_sigmask(SIG_UNBLOCK, &caught, NULL);
	fflush(stdout);
	return err;
}

json_t *errand_json(const struct errand *errand)
{
	const struct targets *targets = &errand->targets;
	return json_pack("{sIsIsIsfsIsIsIso}", "files", (json_int_t)targets->count, "bytes",
			 (json_int_t)targets->bytes, "pages", (json_int_t)targets->pages, "seconds",
			 (double)(clock_now() - errand->began) / SECOND, "skipped_links",
			 (json_int_t)targets->links, "skipped_foreign",
			 (json_int_t)targets->foreign, "failed", (json_int_t)remarked_failures(),
			 "errors", remarked_failures_json());
}
