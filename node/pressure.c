#include "node/pressure.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/thread.h"
#include "base/util.h"
#include "cache/budget.h"
#include "node/pressure_scope.h"

/* The machine, and the nearest cgroups with a limit. */
#define MOST_SCOPES 5

/* Limits are set, and processes moved, while they run. */
#define SURVEY_INTERVAL (2 * SECOND)

/* Alarms come in floods, and are not heeded more often than this. */
#define ALARM_PAUSE (2 * MILLISECOND)

struct watch {
	struct scope scope;
	struct budget budget;
	struct budget_decision decision;
};

struct pressure {
	struct lender *lender;
	uint64_t limit;
	bool pinned, reads_volume;
	int stop; /* an eventfd */
	pthread_t thread;

	/* The thread's own. */
	struct cgroup_tree tree;
	struct watch watches[MOST_SCOPES];
	unsigned count;
	uint64_t survey_at;
	uint64_t bytes, grace_ns; /* as last told to the lender */
	uint64_t shrinks, shrunk_at;

	pthread_mutex_t lock;
	struct pressure_report report; /* under `lock` */
};

uint64_t pressure_memory_bytes(void)
{
	struct cgroup_tree tree;
	struct cgroup cgroup;
	cgroup_tree_find("", &tree);
	uint64_t bytes = tree.machine_bytes;
	for (bool more = !cgroup_of(&tree, 0, &cgroup); more; more = cgroup_up(&cgroup))
		bytes = min_u64(bytes, cgroup_limit(&cgroup));
	return bytes;
}

static void add_watch(struct pressure *pressure, const struct cgroup *cgroup, bool machine)
{
	struct watch *watch = &pressure->watches[pressure->count++];
	scope_init(&watch->scope, cgroup, machine);
	budget_init(&watch->budget, pressure->limit, pressure->pinned);
	watch->decision =
		(struct budget_decision){ .bytes = pressure->limit, .wait_ns = SURVEY_INTERVAL };
}

static void keep_watches(struct pressure *pressure, unsigned count)
{
	while (pressure->count > count)
		scope_close(&pressure->watches[--pressure->count].scope);
}

/* Watches the limited cgroups around this process, keeping what is known of those that stay. */
static void survey(struct pressure *pressure)
{
	struct cgroup cgroup;
	int err = cgroup_of(&pressure->tree, 0, &cgroup);
	if (err)
		return;
	unsigned index = 1;
	do {
		if (cgroup_limit(&cgroup) == CGROUP_UNLIMITED)
			continue;
		if (index == pressure->count ||
		    strcmp(pressure->watches[index].scope.cgroup.path, cgroup.path) != 0) {
			keep_watches(pressure, index);
			add_watch(pressure, &cgroup, false);
		}
		index++;
	} while (index < MOST_SCOPES && cgroup_up(&cgroup));
	keep_watches(pressure, index);
}

/* The lender does not know at once what the kernel has taken back, but the kernel's count of this
 * process's anonymous memory does. */
static uint64_t resident(uint64_t lent)
{
	char text[128] = "", *at = text;
	int fd = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return lent;
	ssize_t got = read(fd, text, sizeof(text) - 1);
	close(fd);
	uint64_t pages[3]; /* mapped, resident, and of those the files' */
	for (size_t i = 0; i < COUNT_OF(pages); i++)
		pages[i] = strtoull(at, &at, 10);
	return got > 0 ? min_u64(lent, (pages[1] - pages[2]) * (uint64_t)getpagesize()) : lent;
}

static void decide(struct pressure *pressure, struct watch *watch)
{
	watch->decision.evict_bytes = 0;
	if (scope_read(&watch->scope))
		return;
	/* After the reading, so that a growing loan is not taken for the owner's memory. */
	struct lender_report loan = lender_report(pressure->lender);
	uint64_t lent = pressure->pinned || !loan.bytes ? loan.bytes : resident(loan.bytes);
	const struct budget_input input = {
		.memory = watch->scope.memory,
		.lent = lent,
		.discarded = loan.bytes - lent,
		.borrowers = loan.wanted,
		.reads_volume = pressure->reads_volume,
	};
	watch->decision = budget_update(&watch->budget, &input, clock_now());
}

static const struct watch *tightest(const struct pressure *pressure)
{
	const struct watch *best = &pressure->watches[0];
	for (const struct watch *watch = best + 1; watch < pressure->watches + pressure->count;
	     watch++)
		if (watch->decision.bytes < best->decision.bytes ||
		    (watch->decision.bytes == best->decision.bytes &&
		     watch->scope.memory.total < best->scope.memory.total))
			best = watch;
	return best;
}

static void tell_lender(struct pressure *pressure, const struct budget_decision *decision)
{
	bool over = lender_report(pressure->lender).bytes > decision->bytes;
	bool hurry = over && decision->grace_ns < pressure->grace_ns;
	if (decision->bytes == pressure->bytes && !hurry)
		return;
	if (over) {
		/* The steps of one retreat count once. */
		uint64_t now = clock_now();
		pressure->shrinks += !pressure->shrinks || now - pressure->shrunk_at > SECOND;
		pressure->shrunk_at = now;
	}
	pressure->bytes = decision->bytes;
	pressure->grace_ns = decision->grace_ns;
	lender_set_budget(pressure->lender, decision->bytes, decision->grace_ns);
}

static void publish(struct pressure *pressure, const struct watch *watch)
{
	pthread_mutex_lock(&pressure->lock);
	pressure->report = (struct pressure_report){
		.reason = budget_reason_name(watch->decision.reason),
		.explanation = budget_reason_text(watch->decision.reason),
		.scope = watch->scope.machine ? "machine" : "cgroup",
		.memory_bytes = watch->scope.memory.total,
		.programs_bytes = watch->decision.programs_bytes,
		.cache_bytes = watch->decision.cache_bytes,
		.headroom_bytes = watch->decision.headroom_bytes,
		.shrinks = pressure->shrinks,
	};
	pthread_mutex_unlock(&pressure->lock);
}

/* A reload may have changed it. */
static void follow_limit(struct pressure *pressure)
{
	pressure->limit = lender_report(pressure->lender).limit_bytes;
	for (unsigned i = 0; i < pressure->count; i++) {
		struct budget *budget = &pressure->watches[i].budget;
		budget->limit = pressure->limit;
		budget->bytes = min_u64(budget->bytes, budget->limit);
	}
}

static void update(struct pressure *pressure)
{
	follow_limit(pressure);
	if (clock_now() >= pressure->survey_at) {
		survey(pressure);
		pressure->survey_at = clock_now() + SURVEY_INTERVAL;
	}
	for (unsigned i = 0; i < pressure->count; i++)
		decide(pressure, &pressure->watches[i]);
	const struct watch *watch = tightest(pressure);
	tell_lender(pressure, &watch->decision);
	publish(pressure, watch);
}

/* Being late costs the owner time, or with pinned memory its life, so the thread goes ahead of the
 * programs that it makes way for. Without the right to, it does its best. */
static void set_urgent(bool urgent)
{
	const struct sched_param priority = { .sched_priority = urgent };
	if (sched_setscheduler(0, urgent ? SCHED_RR : SCHED_OTHER, &priority) || !urgent)
		setpriority(PRIO_PROCESS, (id_t)gettid(), urgent ? -20 : 0);
}

/* Lazy pages are the first that the kernel would take, so they are withheld from it meanwhile. */
static bool evict_cache(struct pressure *pressure, struct watch *watch)
{
	if (!watch->decision.evict_bytes)
		return false;
	set_urgent(false);
	lender_set_firm(pressure->lender, true);
	if (!scope_read(&watch->scope))
		scope_evict(&watch->scope, watch->decision.evict_bytes);
	set_urgent(true);
	lender_set_firm(pressure->lender, false);
	return true;
}

static bool at_stake(const struct pressure *pressure)
{
	return pressure->bytes || lender_report(pressure->lender).bytes;
}

/* Pinned memory with no early alarm has to be glanced at between updates. */
static uint64_t glance_interval(const struct pressure *pressure)
{
	uint64_t interval = NEVER;
	if (!pressure->pinned || !lender_report(pressure->lender).bytes)
		return interval;
	for (unsigned i = 0; i < pressure->count; i++)
		if (!pressure->watches[i].scope.early)
			interval = min_u64(interval,
					   budget_safe_ns(&pressure->watches[i].scope.memory));
	return interval;
}

static bool memory_fell(const struct pressure *pressure)
{
	for (unsigned i = 0; i < pressure->count; i++) {
		const struct watch *watch = &pressure->watches[i];
		if (!watch->scope.early &&
		    scope_fell(&watch->scope, watch->decision.headroom_bytes / 16))
			return true;
	}
	return false;
}

/* Sleeps until the deadline or an alarm. Returns false when it is time to stop. */
static bool await(struct pressure *pressure, uint64_t deadline)
{
	struct pollfd fds[MOST_SCOPES + 1] = { { .fd = pressure->stop, .events = POLLIN } };
	unsigned alarms = at_stake(pressure) ? pressure->count : 0;
	for (unsigned i = 0; i < alarms; i++)
		fds[i + 1] = pressure->watches[i].scope.alarm;
	const struct timespec pause = clock_timespec(ALARM_PAUSE);
	ppoll(fds, 1, &pause, NULL);

	uint64_t interval = glance_interval(pressure);
	for (uint64_t now; (now = clock_now()) < deadline;) {
		const struct timespec timeout = clock_timespec(min_u64(deadline - now, interval));
		if (ppoll(fds, alarms + 1, &timeout, NULL) > 0 ||
		    (interval != NEVER && memory_fell(pressure)))
			break;
	}
	for (unsigned i = 0; i < alarms; i++) {
		pressure->watches[i].scope.alarm.revents = fds[i + 1].revents;
		if (fds[i + 1].revents)
			scope_acknowledge(&pressure->watches[i].scope);
	}
	return !fds[0].revents;
}

static void *run(void *argument)
{
	struct pressure *pressure = argument;
	set_urgent(true);
	uint64_t deadline;
	do {
		update(pressure);
		deadline = lender_tend(pressure->lender);
		for (unsigned i = 0; i < pressure->count; i++) {
			struct watch *watch = &pressure->watches[i];
			if (pressure->limit)
				scope_arm(&watch->scope, watch->decision.headroom_bytes);
			bool evicted = evict_cache(pressure, watch);
			deadline = min_u64(deadline,
					   evicted ? 0 : clock_now() + watch->decision.wait_ns);
		}
	} while (await(pressure, deadline));
	return NULL;
}

static void release(struct pressure *pressure)
{
	keep_watches(pressure, 0);
	if (pressure->stop >= 0)
		close(pressure->stop);
	pthread_mutex_destroy(&pressure->lock);
	free(pressure);
}

int pressure_start(struct lender *lender, bool reads_volume, struct pressure **out,
		   struct error *why)
{
	struct pressure *pressure = calloc(1, sizeof(*pressure));
	if (!pressure)
		return error_set(why, -ENOMEM, "out of memory while starting the lender");
	const struct lender_report loan = lender_report(lender);
	pressure->lender = lender;
	pressure->limit = pressure->bytes = loan.limit_bytes;
	pressure->pinned = loan.pinned;
	pressure->reads_volume = reads_volume;
	pressure->stop = -1;
	pthread_mutex_init(&pressure->lock, NULL);
	cgroup_tree_find("", &pressure->tree);
	add_watch(pressure, &(struct cgroup){ .tree = &pressure->tree }, true);
	update(pressure);

	pressure->stop = eventfd(0, EFD_CLOEXEC);
	int err = pressure->stop < 0 ? -errno
				     : thread_start(&pressure->thread, "pressure", run, pressure);
	if (err) {
		release(pressure);
		return error_set(why, err,
				 "cannot start watching this node's memory: %s.\n"
				 "Raise the limits on open files and on threads (ulimit -n, -u).",
				 strerror(-err));
	}
	*out = pressure;
	return 0;
}

void pressure_stop(struct pressure *pressure)
{
	if (!pressure)
		return;
	eventfd_write(pressure->stop, 1);
	pthread_join(pressure->thread, NULL);
	release(pressure);
}

struct pressure_report pressure_report(struct pressure *pressure)
{
	pthread_mutex_lock(&pressure->lock);
	struct pressure_report report = pressure->report;
	pthread_mutex_unlock(&pressure->lock);
	return report;
}
