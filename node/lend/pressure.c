#include "node/lend/pressure.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/async_task.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/poller.h"
#include "base/util.h"
#include "base/worker.h"
#include "cache/policy/budget.h"
#include "node/lend/memory_domain.h"
#include "node/system/oom.h"

/* The machine, and the nearest cgroups with a limit. */
#define DOMAINS_MAX ALLOWANCES_MAX

/* Limits are set, and processes moved, while they run. */
#define RESCAN_INTERVAL (2 * SECOND)

/* Alarms come in floods, and are not heeded more often than this. */
#define ALARM_PAUSE (2 * MILLISECOND)

struct domain_monitor {
	struct memory_domain domain;
	struct budget budget;
	struct budget_decision decision;
};

/* To evict the owner's cold cache takes as long as the memory is large, and the watching must go on
 * meanwhile. So a side task does it, on its own copy of the domain. */
struct cache_eviction {
	struct async_task *task;
	struct cgroup_tree tree;
	struct memory_domain domain;
	uint64_t bytes;
	atomic_uint_least64_t balloon; /* memory that it has taken, and is about to leave free */
};

struct pressure {
	struct lender *lender;
	uint64_t limit;
	bool firm;		  /* only the daemon can give the memory back */
	const char *oom_obstacle; /* once there has been one */
	int stop;		  /* an eventfd */
	struct worker worker;

	/* The worker's own. */
	bool urgent; /* it has raised its priority */
	struct cgroup_tree tree;
	struct domain_monitor monitors[DOMAINS_MAX];
	unsigned count;
	uint64_t rescan_at;
	uint64_t bytes, grace_ns; /* as last told to the lender */
	bool behind;		  /* it has yet to shrink to that */
	uint64_t shrinks, shrunk_at;
	struct cache_eviction eviction;

	pthread_mutex_t lock;
	struct pressure_report report; /* under `lock` */
};

static void add_monitor(struct pressure *pressure, const struct cgroup *cgroup, bool machine)
{
	struct domain_monitor *monitor = &pressure->monitors[pressure->count++];
	memory_domain_init(&monitor->domain, cgroup, machine);
	budget_init(&monitor->budget, pressure->limit, pressure->firm);
	monitor->decision = (struct budget_decision){ .bytes = pressure->limit,
						      .copies_allowed = UINT64_MAX,
						      .wait_ns = RESCAN_INTERVAL };
}

static void keep_monitors(struct pressure *pressure, unsigned count)
{
	while (pressure->count > count)
		memory_domain_close(&pressure->monitors[--pressure->count].domain);
}

/* Memory that has turned discardable stays so until the lender starts again. */
static void note_obstacle(struct pressure *pressure, const char *obstacle)
{
	if (!obstacle)
		return;
	pressure->oom_obstacle = obstacle;
	oom_set_first(false);
	lender_go_lazy(pressure->lender);
	pressure->firm = lender_report_brief(pressure->lender).memory == ARENA_PINNED;
	if (!pressure->firm)
		log_info("the kernel may discard lent pages while they are idle: the lender could "
			 "not be killed alone if RAM ran out, as %s",
			 obstacle);
}

/* Watches the limited cgroups around this process, keeping what is known of those that stay. */
static void find_domains(struct pressure *pressure)
{
	if (pressure->limit && !pressure->oom_obstacle)
		note_obstacle(pressure, oom_kernel_obstacle(&pressure->tree));
	cgroup_tree_update(&pressure->tree);
	struct cgroup cgroup;
	int err = cgroup_of(&pressure->tree, 0, &cgroup);
	if (err)
		return;
	unsigned index = 1;
	do {
		if (!cgroup_find_binding(&cgroup))
			break;
		if (index == pressure->count ||
		    strcmp(pressure->monitors[index].domain.cgroup.path, cgroup.path) != 0) {
			keep_monitors(pressure, index);
			add_monitor(pressure, &cgroup, false);
		}
		index++;
	} while (index < DOMAINS_MAX && cgroup_up(&cgroup));
	keep_monitors(pressure, index);
}

/* The lender does not know at once what the kernel has taken back, but the kernel's count of this
 * process's anonymous memory does. */
static uint64_t resident(uint64_t lent, uint64_t balloon)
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
	return got > 0 ? min_u64(lent,
				 less((pages[1] - pages[2]) * (uint64_t)getpagesize(), balloon))
		       : lent;
}

static void decide(struct pressure *pressure, struct domain_monitor *monitor)
{
	monitor->decision.evict_bytes = 0;
	uint64_t balloon = pressure->eviction.balloon;
	if (memory_domain_read(&monitor->domain))
		return;
	/* After the reading, so that a growing loan is not taken for the owner's memory. */
	struct lender_report loan = lender_report_brief(pressure->lender);
	balloon = (balloon + pressure->eviction.balloon) / 2;
	uint64_t lent = loan.bytes ? resident(loan.bytes, balloon) : 0;
	struct budget_input input = {
		.memory = monitor->domain.memory,
		.lent = lent,
		.discarded = loan.bytes - lent,
		.borrowers = loan.wanted,
		.evicting = async_task_is_running(pressure->eviction.task),
		.copies = lender_copies(pressure->lender, monitor->domain.id),
	};
	input.memory.free += balloon;
	monitor->decision = budget_update(&monitor->budget, &input, clock_now());
}

static const struct domain_monitor *tightest(const struct pressure *pressure)
{
	const struct domain_monitor *best = &pressure->monitors[0];
	for (const struct domain_monitor *monitor = best + 1;
	     monitor < pressure->monitors + pressure->count; monitor++)
		if (monitor->decision.bytes < best->decision.bytes ||
		    (monitor->decision.bytes == best->decision.bytes &&
		     monitor->domain.memory.total < best->domain.memory.total))
			best = monitor;
	return best;
}

static void tell_lender(struct pressure *pressure, const struct budget_decision *decision)
{
	bool over = lender_report_brief(pressure->lender).bytes > decision->bytes;
	bool hurry = over && decision->grace_ns < pressure->grace_ns;
	if (decision->bytes == pressure->bytes && !hurry && !pressure->behind)
		return;
	if (over) {
		/* The steps of one retreat count once. */
		uint64_t now = clock_now();
		pressure->shrinks += !pressure->shrinks || now - pressure->shrunk_at > SECOND;
		pressure->shrunk_at = now;
	}
	pressure->bytes = decision->bytes;
	pressure->grace_ns = decision->grace_ns;
	/* What is not urgent is left to the lender's housekeeping, at an ordinary priority. */
	pressure->behind =
		lender_set_budget(pressure->lender, decision->bytes, decision->grace_ns) &&
		!decision->grace_ns;
}

static void allow_copies(struct pressure *pressure)
{
	struct copies_allowance allowances[DOMAINS_MAX];
	for (unsigned i = 0; i < pressure->count; i++)
		allowances[i] =
			(struct copies_allowance){ pressure->monitors[i].domain.id,
						   pressure->monitors[i].decision.copies_allowed };
	lender_allow_copies(pressure->lender, allowances, pressure->count);
}

static void publish(struct pressure *pressure, const struct domain_monitor *monitor)
{
	struct pressure_report report = {
		.reason = monitor->decision.reason,
		.machine = monitor->domain.machine,
		.memory_bytes = monitor->domain.memory.total,
		.programs_bytes = monitor->decision.programs_bytes,
		.cache_bytes = monitor->decision.cache_bytes,
		.copies_bytes = monitor->decision.copies_bytes,
		.headroom_bytes = monitor->decision.headroom_bytes,
		.shrinks = pressure->shrinks,
	};
	snprintf(report.oom_obstacle, sizeof(report.oom_obstacle), "%s",
		 pressure->oom_obstacle ?: "");
	pthread_mutex_lock(&pressure->lock);
	pressure->report = report;
	pthread_mutex_unlock(&pressure->lock);
}

static void update(struct pressure *pressure)
{
	pressure->limit =
		lender_report_brief(pressure->lender).limit_bytes; /* a reload may change it */
	if (clock_now() >= pressure->rescan_at) {
		find_domains(pressure);
		pressure->rescan_at = clock_now() + RESCAN_INTERVAL;
	}
	for (struct domain_monitor *monitor = pressure->monitors;
	     monitor < pressure->monitors + pressure->count; monitor++) {
		monitor->budget.limit = pressure->limit;
		monitor->budget.firm = pressure->firm;
		monitor->budget.bytes = min_u64(monitor->budget.bytes, pressure->limit);
		decide(pressure, monitor);
	}
	const struct domain_monitor *monitor = tightest(pressure);
	tell_lender(pressure, &monitor->decision);
	allow_copies(pressure);
	publish(pressure, monitor);
}

/* Being late costs the owner time, or the lender its life, so the thread goes ahead of the programs
 * that it makes way for. Without the right to, it does its best. Its own threads do not inherit
 * that. */
static void become_urgent(void)
{
	if (!sched_setscheduler(0, SCHED_RR | SCHED_RESET_ON_FORK, &(struct sched_param){ 1 }))
		return;
	sched_setscheduler(0, SCHED_OTHER | SCHED_RESET_ON_FORK, &(struct sched_param){ 0 });
	setpriority(PRIO_PROCESS, (id_t)gettid(), -20);
}

static bool has_loan(const struct pressure *pressure)
{
	return pressure->bytes || lender_report_brief(pressure->lender).bytes;
}

/* Firm memory with no early alarm has to be glanced at between updates. */
static uint64_t glance_interval(const struct pressure *pressure)
{
	uint64_t interval = NEVER;
	if (!pressure->firm || !lender_report_brief(pressure->lender).bytes)
		return interval;
	for (unsigned i = 0; i < pressure->count; i++)
		if (!pressure->monitors[i].domain.early)
			interval = min_u64(interval,
					   budget_safe_ns(&pressure->monitors[i].domain.memory));
	return interval;
}

static bool memory_fell(const struct pressure *pressure)
{
	for (unsigned i = 0; i < pressure->count; i++) {
		const struct domain_monitor *monitor = &pressure->monitors[i];
		if (!monitor->domain.early &&
		    memory_domain_fell(&monitor->domain, monitor->decision.headroom_bytes / 16))
			return true;
	}
	return false;
}

/* Sleeps until the deadline or an alarm. A stop ends it too. */
static void await(struct pressure *pressure, uint64_t deadline)
{
	struct pollfd fds[DOMAINS_MAX + 1] = { { .fd = pressure->stop, .events = POLLIN } };
	unsigned alarms = has_loan(pressure) ? pressure->count : 0;
	for (unsigned i = 0; i < alarms; i++)
		fds[i + 1] = pressure->monitors[i].domain.alarm;
	const struct timespec pause = clock_timespec(pressure->behind ? 0 : ALARM_PAUSE);
	ppoll(fds, 1, &pause, NULL);

	uint64_t interval = glance_interval(pressure);
	for (uint64_t now; (now = clock_now()) < deadline;) {
		const struct timespec timeout = clock_timespec(min_u64(deadline - now, interval));
		if (ppoll(fds, alarms + 1, &timeout, NULL) > 0 ||
		    (interval != NEVER && memory_fell(pressure)))
			break;
	}
	for (unsigned i = 0; i < alarms; i++) {
		pressure->monitors[i].domain.alarm.revents = fds[i + 1].revents;
		if (fds[i + 1].revents)
			memory_domain_acknowledge(&pressure->monitors[i].domain);
	}
}

static void evict(void *self)
{
	struct pressure *pressure = self;
	struct cache_eviction *eviction = &pressure->eviction;
	memory_domain_evict(&eviction->domain, eviction->bytes, &eviction->balloon,
			    &pressure->worker.stopping);
}

static void begin_eviction(struct pressure *pressure, const struct domain_monitor *monitor)
{
	struct cache_eviction *eviction = &pressure->eviction;
	eviction->tree = pressure->tree;
	eviction->domain = monitor->domain;
	eviction->domain.cgroup.tree = &eviction->tree;
	eviction->bytes = monitor->decision.evict_bytes;
	async_task_call(&eviction->task, "evict", evict, pressure);
}

static uint64_t step(void *self)
{
	struct pressure *pressure = self;
	if (!pressure->urgent)
		become_urgent();
	pressure->urgent = true;
	update(pressure);
	uint64_t deadline = pressure->behind ? 0 : NEVER;
	for (unsigned i = 0; i < pressure->count; i++) {
		struct domain_monitor *monitor = &pressure->monitors[i];
		if (pressure->limit)
			memory_domain_arm(&monitor->domain, monitor->decision.headroom_bytes);
		if (monitor->decision.evict_bytes &&
		    !async_task_is_running(pressure->eviction.task))
			begin_eviction(pressure, monitor);
		deadline = min_u64(deadline, clock_now() + monitor->decision.wait_ns);
	}
	await(pressure, deadline);
	return 0;
}

static const char *offer_to_oom_killer(const struct cgroup_tree *tree)
{
	const char *obstacle = oom_kernel_obstacle(tree) ?: oom_systemd_obstacle(tree);
	return obstacle || oom_set_first(true) ? obstacle : "it cannot set its oom_score_adj";
}

int pressure_start(struct lender *lender, struct pressure **out, struct error *why)
{
	struct pressure *pressure = calloc(1, sizeof(*pressure));
	if (!pressure)
		return error_set(why, -ENOMEM, "out of memory while starting the lender");
	const struct lender_report loan = lender_report_brief(lender);
	pressure->lender = lender;
	pressure->limit = pressure->bytes = loan.limit_bytes;
	pressure->firm = loan.memory != ARENA_LAZY;
	pthread_mutex_init(&pressure->lock, NULL);
	cgroup_tree_find("", &pressure->tree);
	if (pressure->limit)
		note_obstacle(pressure, offer_to_oom_killer(&pressure->tree));
	add_monitor(pressure, &(struct cgroup){ .tree = &pressure->tree }, true);
	update(pressure);

	pressure->stop = eventfd(0, EFD_CLOEXEC);
	const struct worker_loop loop = { "pressure", step, pressure, .wake_fd = pressure->stop };
	int err = pressure->stop >= 0 ? worker_start(&pressure->worker, loop, why)
				      : error_set(why, -errno,
						  "cannot start watching this node's memory: %m.\n"
						  "Raise the limit on open files (ulimit -n).");
	if (err)
		pressure_stop(pressure);
	else
		*out = pressure;
	return err;
}

void pressure_stop(struct pressure *pressure)
{
	if (!pressure)
		return;
	worker_stop(&pressure->worker);
	async_task_join(&pressure->eviction.task);
	keep_monitors(pressure, 0);
	close_if_open(pressure->stop);
	pthread_mutex_destroy(&pressure->lock);
	free(pressure);
}

struct pressure_report pressure_report(struct pressure *pressure)
{
	pthread_mutex_lock(&pressure->lock);
	struct pressure_report report = pressure->report;
	pthread_mutex_unlock(&pressure->lock);
	return report;
}
