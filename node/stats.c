#include "node/stats.h"

#include <unistd.h>

#include "base/clock.h"
#include "cache/borrower/classes.h"
#include "common/control/control.h"
#include "common/control/latency.h"
#include "common/control/summary.h"
#include "common/system/version.h"
#include "fs/inode/hot_files.h"

#define THROUGHPUT_WINDOW (5 * SECOND)
enum { FILES_LISTED = 20 };

static void set_text(json_t **object, const char *name, const char *text)
{
	field_set(object, name, text ? control_text(text) : json_null());
}

static void set_microseconds(json_t **object, const char *name, uint64_t ns)
{
	field_set(object, name, json_real((double)ns / (double)MICROSECOND));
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
	field_set_count(&reads, "pages", totals.hits + totals.misses);
	field_set_count(&reads, "peer_hits", totals.hits);
	field_set_count(&reads, "backing", totals.misses);
	field_set(&reads, "hit_ratio", json_real(hit_ratio(totals.hits, totals.misses)));
	field_set(&reads, "hit_ratio_1m",
		  json_real(read_history_hit_ratio(&daemon->history, totals)));
	struct read_totals minute = read_history_since(&daemon->history, totals, 60 * SECOND);
	field_set_count(&reads, "peer_hits_1m", minute.hits);
	field_set_count(&reads, "backing_1m", minute.misses);
	return reads;
}

static void set_rate(json_t **object, const char *name, uint64_t pages, uint64_t ns)
{
	double seconds = (double)max_u64(ns, MILLISECOND) / (double)SECOND;
	field_set_count(object, name, (uint64_t)((double)(pages * PAGE_BYTES) / seconds));
}

static json_t *describe_throughput(const struct daemon *daemon)
{
	struct read_totals added =
		read_history_since(&daemon->history, stats_read_totals(daemon), THROUGHPUT_WINDOW);
	json_t *throughput = json_object();
	set_rate(&throughput, "peer_bytes_per_second", added.hits, added.time);
	set_rate(&throughput, "backing_bytes_per_second", added.misses, added.time);
	field_set(&throughput, "seconds", json_real((double)added.time / (double)SECOND));
	return throughput;
}

static json_t *describe_latencies(const struct counters *counters)
{
#define LATENCY_NAME(name, metric, help) #name,
	static const char *const names[] = { LATENCIES(LATENCY_NAME) };
	json_t *latencies = json_object();
	for (enum latency_id id = 0; id < LATENCY_COUNT; id++) {
		struct distribution times = histogram_read(&counters->latencies[id]);
		field_set(&latencies, names[id], latency_describe(&times));
	}
	return latencies;
}

/* Negative if lenders have cost more than they spared. */
static json_t *describe_time_saved(const struct counters *counters)
{
	double avoided = (double)counter_read(counters, COUNTER_gets_avoided_ns);
	double spent = (double)histogram_read(&counters->latencies[LATENCY_peers]).sum_ns;
	return json_real((avoided - spent) / (double)SECOND);
}

static void append_file(void *files, const struct hot_file *busy)
{
	json_t *file = json_object();
	set_text(&file, "path", busy->path);
	field_set_count(&file, "pages", busy->pages);
	field_set_count(&file, "peer_hits", busy->hits);
	field_set_count(&file, "bytes_per_second", (uint64_t)(busy->pages_per_second * PAGE_BYTES));
	field_append(files, file);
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
		set_text(&row, "name", borrower->name);
		field_set(&row, "connected", json_boolean(borrower->connected));
		field_set_count(&row, "bytes", borrower->bytes);
		field_set_count(&row, "pages", borrower->pages);
		field_set_count(&row, "hits", borrower->hits);
		field_append(&borrowers, row);
	}
	return borrowers;
}

static void set_reason(json_t **lender, const struct loan_report *report)
{
	static const struct {
		const char *name, *text;
	} others[] = {
		[LOAN_ELSEWHERE] = { "port", "another lendfs does this node's lending" },
		[LOAN_SILENT] = { "silent", "the lender's process does not answer" },
		[LOAN_ENDED] = { "restart", "the lender's process is being started again" },
	};
	enum budget_reason reason = report->pressure.reason;
	set_text(lender, "reason", others[report->state].name ?: budget_reason_name(reason));
	set_text(lender, "explanation", others[report->state].text ?: budget_reason_text(reason));
}

static json_t *describe_lender(struct daemon *daemon)
{
	const struct loan_report *report = lending_report(&daemon->lending);
	const struct lender_report *held = &report->lender;
	const struct pressure_report *why = &report->pressure;
	json_t *lender = json_object();
	field_set(&lender, "pid", report->pid ? json_integer(report->pid) : json_null());
	field_set_count(&lender, "bytes", held->bytes);
	field_set_count(&lender, "limit_bytes", held->limit_bytes);
	field_set_count(&lender, "budget_bytes", held->budget_bytes);
	field_set_count(&lender, "pages", held->pages);
	set_text(&lender, "memory",
		 daemon->settings.lend_memory == LEND_PINNED ? "pinned" : "lazy");
	field_set(&lender, "discardable", json_boolean(held->memory == ARENA_LAZY));
	set_text(&lender, "oom_obstacle", why->oom_obstacle[0] ? why->oom_obstacle : NULL);
	field_set(&lender, "draining", json_boolean(daemon->lending.settings.draining));
	set_reason(&lender, report);
	set_text(&lender, "scope", why->machine || !why->memory_bytes ? "machine" : "cgroup");
	field_set_count(&lender, "memory_bytes", why->memory_bytes);
	field_set_count(&lender, "programs_bytes", why->programs_bytes);
	field_set_count(&lender, "cache_bytes", why->cache_bytes);
	field_set_count(&lender, "copies_bytes", why->copies_bytes);
	field_set_count(&lender, "headroom_bytes", why->headroom_bytes);
	field_set_count(&lender, "shrinks", why->shrinks);
	field_set(&lender, "borrowers", describe_borrowers(report));
	return lender;
}

static void set_peer_report(json_t **peer, const struct peer_report *report)
{
	set_text(peer, "state", report->state);
	set_text(peer, "transport", report->transport);
	set_microseconds(peer, "latency_us", report->latency_ns);
	field_set_count(peer, "pages", report->pages);
	field_set_count(peer, "hits", report->hits);
	field_set_count(peer, "room_bytes", report->room_bytes);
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
	const struct peer_table_row *row = &daemon->membership.table.at[index];
	char address[VALUE_TEXT_BYTES], cause[512];
	struct peer_report report = report_on(daemon, index);
	net_link_cause(daemon->net, index, cause, sizeof(cause));

	json_t *peer = json_object();
	set_text(&peer, "name", row->name);
	set_text(&peer, "address", host_port_format(&row->address, address));
	set_peer_report(&peer, &report);
	set_text(&peer, "cause", cause);
	return peer;
}

static json_t *describe_peers(const struct daemon *daemon)
{
	json_t *peers = json_array();
	for (unsigned i = 0; i < daemon->membership.table.id_count; i++)
		if (peer_table_has_peer(&daemon->membership.table, i))
			field_append(&peers, describe_peer(daemon, i));
	return peers;
}

static json_t *describe_own_lender(const struct daemon *daemon)
{
	if (!daemon_links_to_lender(daemon))
		return json_null();
	struct peer_report report = borrower_peer_report(daemon->borrower, OWN_PEER_ID);
	json_t *own = json_object();
	set_peer_report(&own, &report);
	return own;
}

static json_t *describe_borrower(const struct daemon *daemon)
{
	if (!daemon->borrower)
		return json_null();
	struct borrower_report report = borrower_report(daemon->borrower);
	json_t *borrower = json_object();
	field_set_count(&borrower, "tracked_pages", report.tracked_pages);
	field_set_count(&borrower, "pooled_pages", report.pooled_pages);
	set_text(&borrower, "volume", daemon->settings.volume[0] ? daemon->settings.volume : NULL);
	field_set_count(&borrower, "volume_pages", report.volume_pages);
	field_set_count(&borrower, "copied_pages", report.copied_pages);
	field_set_count(&borrower, "files", report.files);
	field_set_count(&borrower, "catalog_bytes", report.catalog_bytes);
	set_microseconds(&borrower, "backing_latency_us", report.backing_latency_ns);
	field_set_count(&borrower, "jobs", report.jobs);
	field_set_count(&borrower, "jobs_under_pressure", report.jobs_under_pressure);
	field_set(&borrower, "own_lender", describe_own_lender(daemon));
	return borrower;
}

static json_t *describe_class(const struct class_report *row)
{
	const struct class_rule *rule = &row->rule;
	uint64_t attainable = min_u64(row->attainable_pages * PAGE_BYTES, rule->min_bytes);
	const char *reason = attainable ? "the lenders have too little room beside other minimums"
					: "no lender can hold any of it";
	json_t *class = json_object();
	set_text(&class, "name", rule->name);
	field_set_count(&class, "pages", row->pages);
	field_set_count(&class, "bytes", row->pages * PAGE_BYTES);
	field_set_count(&class, "min_bytes", rule->min_bytes);
	field_set(&class, "max_bytes",
		  rule->max_bytes == NO_MAXIMUM ? json_null()
						: json_integer((json_int_t)rule->max_bytes));
	set_text(&class, "policy", class_policy_name(rule));
	field_set_count(&class, "peer_hits", row->hits);
	field_set_count(&class, "backing", row->misses);
	field_set(&class, "hit_ratio", json_real(hit_ratio(row->hits, row->misses)));
	field_set(&class, "min_met", json_boolean(row->min_met));
	field_set_count(&class, "min_attainable_bytes", attainable);
	set_text(&class, "reason", row->min_met ? NULL : reason);
	return class;
}

static json_t *describe_classes(const struct daemon *daemon)
{
	struct class_report rows[CLASSES_MAX];
	unsigned count = daemon->borrower ? borrower_class_reports(daemon->borrower, rows) : 0;
	json_t *classes = json_array();
	for (unsigned i = 0; i < count; i++)
		field_append(&classes, describe_class(&rows[i]));
	return classes;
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
	set_text(&identity, "node", daemon->settings.name);
	field_set_count(&identity, "pid", (uint64_t)getpid());
	set_text(&identity, "mount", daemon->options.mountpoint);
	set_text(&identity, "listen",
		 daemon->port.listening ? host_port_format(&daemon->settings.listen.at, address)
					: NULL);
	return identity;
}

json_t *stats_everything(struct daemon *daemon)
{
	json_t *stats = stats_identity(daemon);
	set_text(&stats, "source", daemon->options.source);
	set_text(&stats, "config", daemon->options.config_file);
	set_text(&stats, "secret_file", daemon->settings.secret_file);
	set_text(&stats, "version", LENDFS_VERSION);
	field_set_count(&stats, "uptime_seconds", (clock_now() - daemon->started) / SECOND);
	field_set_count(&stats, "start_time", start_time(daemon));
	set_text(&stats, "metrics", metrics_address(daemon->metrics));
	field_set(&stats, "reads", describe_reads(daemon));
	field_set(&stats, "throughput", describe_throughput(daemon));
	field_set(&stats, "latency", describe_latencies(&daemon->counters));
	field_set(&stats, "time_saved_seconds", describe_time_saved(&daemon->counters));
	field_set(&stats, "busiest_files", describe_busiest_files(daemon));
	field_set(&stats, "borrower", describe_borrower(daemon));
	field_set(&stats, "lender", describe_lender(daemon));
	field_set(&stats, "peers", describe_peers(daemon));
	field_set(&stats, "classes", describe_classes(daemon));
	if (!add_counters(stats, daemon))
		return stats;
	json_decref(stats);
	return NULL;
}
