#include "node/stats.h"

#include <unistd.h>

#include "base/clock.h"
#include "common/control/control.h"
#include "common/control/latency.h"
#include "common/system/version.h"
#include "fs/inode/hot_files.h"
#include "node/control/class_stats.h"

#define THROUGHPUT_WINDOW (5 * SECOND)
enum { FILES_LISTED = 20 };

/* An object under construction. After any failure it is NULL, and further members are discarded. */
static void put(json_t **object, const char *name, json_t *value)
{
	if (json_object_set_new(*object, name, value)) {
		json_decref(*object);
		*object = NULL;
	}
}

static void append(json_t **array, json_t *value)
{
	if (json_array_append_new(*array, value)) {
		json_decref(*array);
		*array = NULL;
	}
}

static void put_count(json_t **object, const char *name, uint64_t count)
{
	put(object, name, json_integer((json_int_t)min_u64(count, INT64_MAX)));
}

static void put_text(json_t **object, const char *name, const char *text)
{
	put(object, name, text ? control_text(text) : json_null());
}

static void put_microseconds(json_t **object, const char *name, uint64_t ns)
{
	put(object, name, json_real((double)ns / (double)MICROSECOND));
}

struct read_totals stats_read_totals(const struct daemon *daemon)
{
	return (struct read_totals){
		.time = clock_now(),
		.hits = counter_read(&daemon->counters, COUNTER_reads_peer_hits),
		.misses = counter_read(&daemon->counters, COUNTER_reads_backing),
	};
}

/* From one reading of the counters, so that the parts add up. */
static json_t *describe_reads(const struct daemon *daemon)
{
	struct read_totals totals = stats_read_totals(daemon);
	json_t *reads = json_object();
	put_count(&reads, "pages", totals.hits + totals.misses);
	put_count(&reads, "peer_hits", totals.hits);
	put_count(&reads, "backing", totals.misses);
	put(&reads, "hit_ratio", json_real(hit_ratio(totals.hits, totals.misses)));
	put(&reads, "hit_ratio_1m", json_real(recent_hit_ratio(&daemon->recent, totals)));
	struct read_totals minute = recent_reads(&daemon->recent, totals, 60 * SECOND);
	put_count(&reads, "peer_hits_1m", minute.hits);
	put_count(&reads, "backing_1m", minute.misses);
	return reads;
}

static void put_rate(json_t **object, const char *name, uint64_t pages, uint64_t ns)
{
	double seconds = (double)max_u64(ns, MILLISECOND) / (double)SECOND;
	put_count(object, name, (uint64_t)((double)(pages * PAGE_BYTES) / seconds));
}

static json_t *describe_throughput(const struct daemon *daemon)
{
	struct read_totals added =
		recent_reads(&daemon->recent, stats_read_totals(daemon), THROUGHPUT_WINDOW);
	json_t *throughput = json_object();
	put_rate(&throughput, "peer_bytes_per_second", added.hits, added.time);
	put_rate(&throughput, "backing_bytes_per_second", added.misses, added.time);
	put(&throughput, "seconds", json_real((double)added.time / (double)SECOND));
	return throughput;
}

static json_t *describe_latencies(const struct counters *counters)
{
#define LATENCY_NAME(name, metric, help) #name,
	static const char *const names[] = { LATENCIES(LATENCY_NAME) };
	json_t *latencies = json_object();
	for (enum latency_id id = 0; id < LATENCY_COUNT; id++) {
		struct distribution times = histogram_read(&counters->latencies[id]);
		put(&latencies, names[id], latency_describe(&times));
	}
	return latencies;
}

/* Negative if lenders have cost more than they spared. */
static json_t *describe_time_saved(const struct counters *counters)
{
	double avoided = (double)counter_read(counters, COUNTER_gets_avoided_ns);
	double spent = (double)counters->latencies[LATENCY_peers].sum_ns;
	return json_real((avoided - spent) / (double)SECOND);
}

static void append_file(void *files, const struct hot_file *busy)
{
	json_t *file = json_object();
	put_text(&file, "path", busy->path);
	put_count(&file, "pages", busy->pages);
	put_count(&file, "peer_hits", busy->hits);
	put_count(&file, "bytes_per_second", (uint64_t)(busy->pages_per_second * PAGE_BYTES));
	append(files, file);
}

static json_t *describe_busiest_files(const struct daemon *daemon)
{
	json_t *files = json_array();
	if (daemon->fs)
		hot_files_visit(fs_hot_files(daemon->fs), FILES_LISTED, clock_now(), append_file,
				&files);
	return files;
}

/* Taken once, so that neither rounding nor a step of the clock looks like a restart. */
static uint64_t start_time(const struct daemon *daemon)
{
	static uint64_t started;
	if (!started)
		started = (uint64_t)time(NULL) - (clock_now() - daemon->started) / SECOND;
	return started;
}

static json_t *describe_borrowers(const struct loan_report *report)
{
	json_t *borrowers = json_array();
	for (unsigned i = 0; i < report->borrower_count; i++) {
		const struct lender_borrower_report *borrower = &report->borrowers[i];
		json_t *row = json_object();
		put_text(&row, "name", borrower->name);
		put(&row, "connected", json_boolean(borrower->connected));
		put_count(&row, "bytes", borrower->bytes);
		put_count(&row, "pages", borrower->pages);
		put_count(&row, "hits", borrower->hits);
		append(&borrowers, row);
	}
	return borrowers;
}

static void put_reason(json_t **lender, const struct loan_report *report)
{
	static const struct {
		const char *name, *text;
	} others[] = {
		[LOAN_ELSEWHERE] = { "port", "another lendfs does this node's lending" },
		[LOAN_SILENT] = { "silent", "the lender's process does not answer" },
		[LOAN_ENDED] = { "restart", "the lender's process is being started again" },
	};
	enum budget_reason reason = report->pressure.reason;
	put_text(lender, "reason", others[report->state].name ?: budget_reason_name(reason));
	put_text(lender, "explanation", others[report->state].text ?: budget_reason_text(reason));
}

static json_t *describe_lender(const struct daemon *daemon)
{
	const struct lending *lending = &daemon->lending;
	const struct loan_report *report = lending_report(daemon);
	const struct lender_report *held = &report->lender;
	const struct pressure_report *why = &report->pressure;
	pid_t pid = lending->process ? lender_process_pid(lending->process)
		    : lending->loan  ? getpid()
				     : 0;
	json_t *lender = json_object();
	put(&lender, "pid", pid ? json_integer(pid) : json_null());
	put_count(&lender, "bytes", held->bytes);
	put_count(&lender, "limit_bytes", held->limit_bytes);
	put_count(&lender, "budget_bytes", held->budget_bytes);
	put_count(&lender, "pages", held->pages);
	put_text(&lender, "memory",
		 daemon->plan.settings->lend_memory == LEND_PINNED ? "pinned" : "lazy");
	put(&lender, "discardable", json_boolean(held->memory == ARENA_LAZY));
	put_text(&lender, "oom_obstacle", why->oom_obstacle[0] ? why->oom_obstacle : NULL);
	put(&lender, "draining", json_boolean(lending->terms.draining));
	put_reason(&lender, report);
	put_text(&lender, "scope", why->machine || !why->memory_bytes ? "machine" : "cgroup");
	put_count(&lender, "memory_bytes", why->memory_bytes);
	put_count(&lender, "programs_bytes", why->programs_bytes);
	put_count(&lender, "cache_bytes", why->cache_bytes);
	put_count(&lender, "copies_bytes", why->copies_bytes);
	put_count(&lender, "headroom_bytes", why->headroom_bytes);
	put_count(&lender, "shrinks", why->shrinks);
	put(&lender, "borrowers", describe_borrowers(report));
	return lender;
}

static void put_peer_report(json_t **peer, const struct peer_report *report)
{
	put_text(peer, "state", report->state);
	put_text(peer, "transport", report->transport);
	put_microseconds(peer, "latency_us", report->latency_ns);
	put_count(peer, "pages", report->pages);
	put_count(peer, "hits", report->hits);
	put_count(peer, "room_bytes", report->room_bytes);
}

/* A node that only lends has links, but no borrower to report on them. */
static struct peer_report report_on(const struct daemon *daemon, unsigned peer)
{
	static const char *const states[] = { [LINK_IDLE] = "idle",
					      [LINK_DOWN] = "down",
					      [LINK_REFUSED] = "refused",
					      [LINK_UP] = "up" };
	if (daemon->borrower)
		return borrower_peer_report(daemon->borrower, peer);
	struct rpc rpc = net_rpc(daemon->net);
	struct rpc_link link = rpc.ops->link(rpc.self, peer);
	return (struct peer_report){ .state = states[link.state], .transport = link.transport };
}

static json_t *describe_peer(const struct daemon *daemon, unsigned index)
{
	const struct member *member = &daemon->members.roster.at[index];
	char address[VALUE_TEXT_BYTES], cause[512];
	struct peer_report report = report_on(daemon, index);
	net_link_cause(daemon->net, index, cause, sizeof(cause));

	json_t *peer = json_object();
	put_text(&peer, "name", member->name);
	put_text(&peer, "address", endpoint_format(&member->address, address));
	put_peer_report(&peer, &report);
	put_text(&peer, "cause", cause);
	return peer;
}

static json_t *describe_peers(const struct daemon *daemon)
{
	json_t *peers = json_array();
	for (unsigned i = 0; i < daemon->members.roster.places; i++)
		if (roster_has_peer(&daemon->members.roster, i))
			append(&peers, describe_peer(daemon, i));
	return peers;
}

static json_t *describe_own_lender(const struct daemon *daemon)
{
	if (!lending_is_by_link(&daemon->lending))
		return json_null();
	struct peer_report report = borrower_peer_report(daemon->borrower, OWN_PLACE);
	json_t *own = json_object();
	put_peer_report(&own, &report);
	return own;
}

static json_t *describe_borrower(const struct daemon *daemon)
{
	if (!daemon->borrower)
		return json_null();
	struct borrower_report report = borrower_report(daemon->borrower);
	json_t *borrower = json_object();
	put_count(&borrower, "tracked_pages", report.tracked_pages);
	put_count(&borrower, "pooled_pages", report.pooled_pages);
	put_text(&borrower, "volume", daemon->settings.volume[0] ? daemon->settings.volume : NULL);
	put_count(&borrower, "volume_pages", report.volume_pages);
	put_count(&borrower, "copied_pages", report.copied_pages);
	put_count(&borrower, "files", report.files);
	put_count(&borrower, "catalog_bytes", report.catalog_bytes);
	put_microseconds(&borrower, "backing_latency_us", report.backing_latency_ns);
	put_count(&borrower, "jobs", report.jobs);
	put_count(&borrower, "jobs_under_pressure", report.jobs_under_pressure);
	put(&borrower, "own_lender", describe_own_lender(daemon));
	return borrower;
}

/* Adds each counter to its group, unless it is there already. */
static int add_counters(json_t *stats, const struct daemon *daemon)
{
	const struct lender_process *lender = daemon->lending.process;
	for (enum counter_id id = 0; id < COUNTER_COUNT; id++) {
		uint64_t count = counter_read(&daemon->counters, id) +
				 (lender ? counter_read(lender_process_counters(lender), id) : 0);
		const struct counter_info *info = &counter_info[id];
		if (!json_is_object(json_object_get(stats, info->group)))
			json_object_set_new(stats, info->group, json_object());
		json_t *group = json_object_get(stats, info->group);
		if (!json_object_get(group, info->name) &&
		    json_object_set_new(group, info->name, json_integer((json_int_t)count)))
			return -1;
	}
	return 0;
}

json_t *stats_identity(const struct daemon *daemon)
{
	char address[VALUE_TEXT_BYTES];
	json_t *identity = json_object();
	put_text(&identity, "node", daemon->plan.settings->name);
	put_count(&identity, "pid", (uint64_t)getpid());
	put_text(&identity, "mount", daemon->plan.mountpoint);
	put_text(&identity, "listen",
		 daemon->listening ? endpoint_format(&daemon->plan.settings->listen.at, address)
				   : NULL);
	return identity;
}

json_t *stats_everything(const struct daemon *daemon)
{
	json_t *stats = stats_identity(daemon);
	put_text(&stats, "source", daemon->plan.source);
	put_text(&stats, "config", daemon->plan.config_file);
	put_text(&stats, "secret_file", daemon->plan.settings->secret_file);
	put_text(&stats, "version", LENDFS_VERSION);
	put_count(&stats, "uptime_seconds", (clock_now() - daemon->started) / SECOND);
	put_count(&stats, "start_time", start_time(daemon));
	put_text(&stats, "metrics", metrics_address(daemon->metrics));
	put(&stats, "reads", describe_reads(daemon));
	put(&stats, "throughput", describe_throughput(daemon));
	put(&stats, "latency", describe_latencies(&daemon->counters));
	put(&stats, "time_saved_seconds", describe_time_saved(&daemon->counters));
	put(&stats, "busiest_files", describe_busiest_files(daemon));
	put(&stats, "borrower", describe_borrower(daemon));
	put(&stats, "lender", describe_lender(daemon));
	put(&stats, "peers", describe_peers(daemon));
	put(&stats, "classes", class_stats_describe(daemon));
	if (!add_counters(stats, daemon))
		return stats;
	json_decref(stats);
	return NULL;
}
