#include "tools/view/view.h"

#include "base/counters.h"
#include "common/control/fields.h"
#include "common/control/summary.h"
#include "tools/cli/format.h"

/* stats must fit a screen; `lendfsctl peers` lists every peer. */
enum { ROWS_AT_A_GLANCE = 8 };

static void show_heading(FILE *out, const json_t *stats)
{
	fprintf(out, "%s  ", field_printable(stats, "node").text);
	if (json_is_string(json_object_get(stats, "mount")))
		fputs(field_printable(stats, "mount").text, out);
	else
		fputs("(lends only)", out);
	fprintf(out, "  pid %.0f, up %s\n\n", field_number(stats, "pid"),
		format_duration(field_number(stats, "uptime_seconds")).text);
}

static void show_reads(FILE *out, const json_t *reads)
{
	if (field_number(reads, "pages") > 0)
		fprintf(out, "Hit ratio  %s overall, %s in the last minute\n",
			format_ratio(field_number(reads, "hit_ratio")).text,
			format_ratio(field_number(reads, "hit_ratio_1m")).text);
	else
		fputs("Hit ratio  none yet: no read has missed local RAM\n", out);
	fprintf(out, "Reads      %s pages: %s from the pool, %s from the backing store\n",
		format_count(field_number(reads, "pages")).text,
		format_count(field_number(reads, "peer_hits")).text,
		format_count(field_number(reads, "backing")).text);
}

static void show_opens(FILE *out, const json_t *opens)
{
	fprintf(out, "Opens      %s cached, %s direct, %s passed through\n",
		format_count(field_number(opens, "cached")).text,
		format_count(field_number(opens, "direct")).text,
		format_count(field_number(opens, "passthrough")).text);
}

static struct figure rate(const json_t *stats, const json_t *before, double seconds,
			  const char *group, const char *name)
{
	double pages = field_in_group(stats, group, name) - field_in_group(before, group, name);
	return format_bytes(pages > 0 ? pages * (double)PAGE_BYTES / seconds : 0);
}

static void show_rates(FILE *out, const json_t *stats, const json_t *before, double seconds)
{
	fprintf(out, "Now        %s/s from the pool, %s/s from the store, %s/s sent\n",
		rate(stats, before, seconds, "reads", "peer_hits").text,
		rate(stats, before, seconds, "reads", "backing").text,
		rate(stats, before, seconds, "puts", "sent").text);
}

static void show_pool(FILE *out, const json_t *stats)
{
	const json_t *puts = json_object_get(stats, "puts");
	const json_t *borrower = json_object_get(stats, "borrower");
	const json_t *own = json_object_get(borrower, "own_lender");
	fprintf(out, "Puts       %s pages sent, %s filtered as sequential, %s dropped\n",
		format_count(field_number(puts, "sent")).text,
		format_count(field_number(puts, "filtered")).text,
		format_count(field_number(puts, "dropped")).text);
	fprintf(out, "Pooled     %s", format_pages(field_number(borrower, "pooled_pages")).text);
	if (field_number(borrower, "volume_pages") > 0)
		fprintf(out, ", of which %s in volume %s",
			format_pages(field_number(borrower, "volume_pages")).text,
			field_printable(borrower, "volume").text);
	else if (field_number(own, "pages") > 0)
		fprintf(out, " (%s with this node's own lender)",
			format_pages(field_number(own, "pages")).text);
	if (field_number(borrower, "backing_latency_us") > 0)
		fprintf(out, "; a read of the backing store takes %s",
			format_latency(field_number(borrower, "backing_latency_us")).text);
	fputc('\n', out);
}

static void show_sharing(FILE *out, const json_t *stats)
{
	const json_t *volume = json_object_get(stats, "volume"),
		     *warm = json_object_get(stats, "warm");
	if (field_number(volume, "hits") > 0)
		fprintf(out, "Shared     %s from the volume: %s from replicas, %s after a wait\n",
			format_pages(field_number(volume, "hits")).text,
			format_pages(field_number(volume, "replica_hits")).text,
			format_pages(field_number(volume, "awaited")).text);
	if (field_number(warm, "loaded") > 0 || field_number(warm, "evicted") > 0)
		fprintf(out, "By hand    %s warmed, %s evicted\n",
			format_pages(field_number(warm, "loaded")).text,
			format_pages(field_number(warm, "evicted")).text);
}

static void show_latency(FILE *out, const json_t *stats)
{
	const json_t *peers = json_object_get(json_object_get(stats, "latency"), "peers");
	const json_t *backing = json_object_get(json_object_get(stats, "latency"), "backing");
	if (field_number(peers, "count") <= 0)
		return;
	fprintf(out, "Latency    pool %s (p99 %s), backing store %s (p99 %s)\n",
		format_latency(field_number(peers, "p50_us")).text,
		format_latency(field_number(peers, "p99_us")).text,
		format_latency(field_number(backing, "p50_us")).text,
		format_latency(field_number(backing, "p99_us")).text);
	fprintf(out, "Saved      about %s of waiting\n",
		format_seconds(field_number(stats, "time_saved_seconds")).text);
}

/* Only the counters that say something is amiss, and only once they do. */
static void show_trouble(FILE *out, const json_t *stats)
{
	static const struct {
		enum counter_id id;
		const char *meaning;
	} troubles[] = {
		{ COUNTER_gets_failed, "pages were not returned in time" },
		{ COUNTER_gets_rejected, "pages came back damaged and were not used" },
		{ COUNTER_gets_bypassed,
		  "pages were not asked for, as their lender was slow or down" },
		{ COUNTER_volume_given_up,
		  "pages were read again, as their first reader took too long" },
		{ COUNTER_net_refused, "incoming connections failed the handshake" },
	};
	const char *label = "Trouble";
	for (size_t i = 0; i < COUNT_OF(troubles); i++) {
		const struct counter_info *info = &counter_info[troubles[i].id];
		double count = field_in_group(stats, info->group, info->name);
		if (count <= 0)
			continue;
		fprintf(out, "%-10s %s %s\n", label, format_count(count).text, troubles[i].meaning);
		label = "";
	}
}

static void show_lender(FILE *out, const json_t *lender)
{
	if (field_number(lender, "limit_bytes") <= 0) {
		bool second = field_is(lender, "reason", "port");
		fprintf(out, "Lending    nothing: %s\n",
			second ? field_printable(lender, "explanation").text : "lend = 0");
		return;
	}
	fprintf(out, "Lending    %s of at most %s (%s); %s given back so far\n",
		format_bytes(field_number(lender, "bytes")).text,
		format_bytes(field_number(lender, "limit_bytes")).text,
		field_printable(lender, "memory").text,
		format_bytes(field_number(lender, "given_back_bytes")).text);
	fprintf(out, "           %s on offer: %s\n",
		format_bytes(field_number(lender, "budget_bytes")).text,
		field_flag(lender, "draining") ? "drained or draining; lendfsctl resume undoes it"
					       : field_printable(lender, "explanation").text);
	if (field_flag(lender, "discardable"))
		fprintf(out, "           the kernel may discard it when idle, as %s\n",
			field_printable(lender, "oom_obstacle").text);
}

static int column_width(const json_t *rows, const char *name, const char *title)
{
	size_t width = strlen(title);
	for (size_t i = 0; i < json_array_size(rows); i++)
		width = max_u64(width, strlen(field_printable(json_array_get(rows, i), name).text));
	return (int)width;
}

static void show_borrowers(FILE *out, const json_t *borrowers)
{
	size_t count = json_array_size(borrowers);
	int width = column_width(borrowers, "name", "BORROWER");
	if (count)
		fprintf(out, "\n%-*s  %-9s  %10s  %13s\n", width, "BORROWER", "STATE", "HOLDS",
			"HITS");
	for (size_t i = 0; i < min_u64(count, ROWS_AT_A_GLANCE); i++) {
		const json_t *row = json_array_get(borrowers, i);
		fprintf(out, "%-*s  %-9s  %10s  %13s\n", width, field_printable(row, "name").text,
			field_flag(row, "connected") ? "connected" : "away",
			format_bytes(field_number(row, "bytes")).text,
			format_count(field_number(row, "hits")).text);
	}
	if (count > ROWS_AT_A_GLANCE)
		fprintf(out, "and %zu more, which --json lists\n", count - ROWS_AT_A_GLANCE);
}

static struct figure quota(const json_t *class, const char *name)
{
	return field_number(class, name) > 0 ? format_bytes(field_number(class, name))
					     : (struct figure){ "-" };
}

static void show_classes(FILE *out, const json_t *classes)
{
	int width = column_width(classes, "name", "CLASS");
	if (json_array_size(classes))
		fprintf(out, "\n%-*s  %10s  %10s  %10s  %-6s  %9s\n", width, "CLASS", "POOLED",
			"MIN", "MAX", "POLICY", "HIT RATIO");
	for (size_t i = 0; i < json_array_size(classes); i++) {
		const json_t *class = json_array_get(classes, i);
		bool read = field_number(class, "peer_hits") + field_number(class, "backing") > 0;
		fprintf(out, "%-*s  %10s  %10s  %10s  %-6s  %9s\n", width,
			field_printable(class, "name").text,
			format_pages(field_number(class, "pages")).text,
			quota(class, "min_bytes").text, quota(class, "max_bytes").text,
			field_printable(class, "policy").text,
			read ? format_ratio(field_number(class, "hit_ratio")).text : "-");
		if (json_is_false(json_object_get(class, "min_met")))
			fprintf(out, "%-*s  its minimum is not met: %s\n", width, "",
				field_printable(class, "reason").text);
	}
}

static void show_peers(FILE *out, const json_t *peers, size_t most)
{
	size_t count = json_array_size(peers), up = 0;
	int width = column_width(peers, "name", "PEER");
	if (!count) {
		fputs("No peers are configured.\n", out);
		return;
	}
	fprintf(out, "%-*s  %-7s  %-9s  %9s  %11s  %13s  %10s\n", width, "PEER", "STATE",
		"TRANSPORT", "LATENCY", "PAGES", "HITS", "ROOM");
	for (size_t i = 0; i < count; i++) {
		const json_t *peer = json_array_get(peers, i);
		up += field_is(peer, "state", "up");
		if (i >= most)
			continue;
		fprintf(out, "%-*s  %-7s  %-9s  %9s  %11s  %13s  %10s\n", width,
			field_printable(peer, "name").text, field_printable(peer, "state").text,
			field_printable(peer, "transport").text,
			format_latency(field_number(peer, "latency_us")).text,
			format_count(field_number(peer, "pages")).text,
			format_count(field_number(peer, "hits")).text,
			format_bytes(field_number(peer, "room_bytes")).text);
		if (field_printable(peer, "cause").text[0])
			fprintf(out, "%-*s  %s\n", width, "", field_printable(peer, "cause").text);
	}
	if (count > most)
		fprintf(out, "and %zu more, which lendfsctl peers lists; %zu of %zu are up\n",
			count - most, up, count);
}

void view_stats(FILE *out, const json_t *stats, const json_t *before, double seconds)
{
	const json_t *lender = json_object_get(stats, "lender");
	show_heading(out, stats);
	if (json_is_string(json_object_get(stats, "mount"))) {
		show_reads(out, json_object_get(stats, "reads"));
		if (before && seconds > 0)
			show_rates(out, stats, before, seconds);
		show_opens(out, json_object_get(stats, "opens"));
		show_pool(out, stats);
		show_sharing(out, stats);
		show_latency(out, stats);
	}
	show_lender(out, lender);
	show_trouble(out, stats);
	fputc('\n', out);
	show_peers(out, json_object_get(stats, "peers"), ROWS_AT_A_GLANCE);
	show_classes(out, json_object_get(stats, "classes"));
	show_borrowers(out, json_object_get(lender, "borrowers"));
}

void view_peers(FILE *out, const json_t *stats)
{
	show_peers(out, json_object_get(stats, "peers"), SIZE_MAX);
}

/* ---- The cluster ---- */

static void show_figures(FILE *out, const json_t *node)
{
	const json_t *reads = json_object_get(node, "reads");
	double rate = field_in_group(node, "throughput", "peer_bytes_per_second") +
		      field_in_group(node, "throughput", "backing_bytes_per_second");
	fprintf(out, "%6s  %10s/s  %10s  %10s  %10s",
		field_number(reads, "pages") > 0
			? format_ratio(field_number(reads, "hit_ratio")).text
			: "-",
		format_bytes(rate).text,
		format_pages(field_in_group(node, "borrower", "pooled_pages")).text,
		format_bytes(field_in_group(node, "lender", "bytes")).text,
		format_bytes(field_in_group(node, "lender", "budget_bytes")).text);
}

static void show_node(FILE *out, const json_t *node, int width)
{
	fprintf(out, "%-*s  %-7s  ", width, field_printable(node, "node").text,
		field_printable(node, "state").text);
	if (json_object_get(node, "reads")) {
		show_figures(out, node);
		fprintf(out, "  %.0f/%.0f\n", field_number(node, "peers_up"),
			field_number(node, "peer_count"));
	} else {
		fprintf(out, "%s\n", field_printable(node, "cause").text);
	}
}

void view_cluster(FILE *out, const json_t *cluster)
{
	size_t i, up = 0;
	const json_t *node, *nodes = json_object_get(cluster, "nodes");
	int width = column_width(nodes, "node", "TOTAL");
	fprintf(out, "%-*s  %-7s  %6s  %12s  %10s  %10s  %10s  %s\n", width, "NODE", "STATE",
		"HITS", "READING", "POOLED", "LENT", "ON OFFER", "PEERS");
	json_array_foreach (nodes, i, node) {
		show_node(out, node, width);
		up += field_is(node, "state", "up");
	}

	char share[48];
	json_t *total = summary_merge(nodes);
	snprintf(share, sizeof(share), "%zu/%zu", up, json_array_size(nodes));
	fprintf(out, "%-*s  %-7s  ", width, "TOTAL", share);
	show_figures(out, total);
	fputc('\n', out);
	json_decref(total);
}
