#include "common/control/exposition.h"

#include <inttypes.h>

#include "base/clock.h"
#include "base/counters.h"
#include "common/control/fields.h"
#include "common/control/latency.h"

struct family;

/* One daemon's part of one family. */
struct writing {
	FILE *out;
	const struct family *family;
	const json_t *stats;
};

struct family {
	const char *name; /* without lendfs_ */
	const char *type;
	void (*write)(const struct writing *writing);
	const char *group, *member; /* where it stands in the stats; with no group, at the top */
	const char *label;	    /* its own, if it has one */
	const char *help;
	double divisor; /* to a base unit, if it is not in one */
};

static const json_t *group_of(const struct writing *writing)
{
	const char *group = writing->family->group;
	return group ? json_object_get(writing->stats, group) : writing->stats;
}

static void write_label(FILE *out, char before, const char *name, const char *value)
{
	fprintf(out, "%c%s=\"", before, name);
	for (; *value; value++) {
		if (strchr("\\\"\n", *value))
			fputc('\\', out);
		fputc(*value == '\n' ? 'n' : *value, out);
	}
	fputc('"', out);
}

/* Writes all of a sample but its value. */
static void write_series(const struct writing *writing, const char *suffix, const char *label)
{
	fprintf(writing->out, "lendfs_%s%s", writing->family->name, suffix);
	write_label(writing->out, '{', "node", field_text(writing->stats, "node"));
	write_label(writing->out, ',', "mount", field_text(writing->stats, "mount"));
	if (label)
		write_label(writing->out, ',', writing->family->label, label);
	fputs("} ", writing->out);
}

static void write_sample(const struct writing *writing, const char *label, const json_t *value)
{
	double divisor = writing->family->divisor;
	if (!json_is_number(value) && !json_is_boolean(value))
		return;
	write_series(writing, "", label);
	if (json_is_boolean(value))
		fprintf(writing->out, "%d\n", json_is_true(value));
	else if (json_is_integer(value) && !divisor)
		fprintf(writing->out, "%" JSON_INTEGER_FORMAT "\n", json_integer_value(value));
	else
		fprintf(writing->out, "%.15g\n", json_number_value(value) / (divisor ?: 1));
}

static void write_plain(const struct writing *writing)
{
	write_sample(writing, NULL, json_object_get(group_of(writing), writing->family->member));
}

static void write_info(const struct writing *writing)
{
	write_series(writing, "", field_text(group_of(writing), writing->family->member));
	fputs("1\n", writing->out);
}

static void write_volume(const struct writing *writing)
{
	const char *volume = field_text(group_of(writing), "volume");
	if (*volume)
		write_sample(writing, volume,
			     json_object_get(group_of(writing), writing->family->member));
}

static void write_length(const struct writing *writing)
{
	write_series(writing, "", NULL);
	fprintf(writing->out, "%zu\n",
		json_array_size(json_object_get(group_of(writing), writing->family->member)));
}

static void write_rows(const struct writing *writing)
{
	size_t i;
	const json_t *row;
	json_array_foreach (group_of(writing), i, row) {
		const json_t *value = json_object_get(row, writing->family->member);
		if (json_is_string(value)) /* a peer's state */
			value = json_boolean(field_is(row, "state", "up"));
		/* With idle peers, a cluster's series would grow with the square of its size. */
		if (!field_is(row, "state", "idle"))
			write_sample(writing, field_text(row, "name"), value);
	}
}

static void write_peer_states(const struct writing *writing)
{
	static const char *const states[] = { "up", "slow", "down", "refused", "idle" };
	for (size_t state = 0; state < COUNT_OF(states); state++) {
		size_t i, count = 0;
		const json_t *row;
		json_array_foreach (group_of(writing), i, row)
			count += field_is(row, "state", states[state]);
		write_series(writing, "", states[state]);
		fprintf(writing->out, "%zu\n", count);
	}
}

/* Each bucket is a series to store, so only those at 1, 2.5 and 5 of each decade are given. */
static bool is_round(uint64_t bound)
{
	while (bound % 10 == 0)
		bound /= 10;
	return bound == 1 || bound == 25 || bound == 5;
}

static void write_histogram(const struct writing *writing)
{
	const json_t *latency = json_object_get(group_of(writing), writing->family->member);
	if (!json_is_object(latency))
		return;
	struct distribution times = latency_parse(latency);
	uint64_t count = 0;
	for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++) {
		char bound[32] = "+Inf";
		count += times.counts[i];
		if (is_round(histogram_bound(i)))
			snprintf(bound, sizeof(bound), "%g",
				 (double)histogram_bound(i) / (double)SECOND);
		else if (i < HISTOGRAM_BUCKETS - 1)
			continue;
		write_series(writing, "_bucket", bound);
		fprintf(writing->out, "%" PRIu64 "\n", count);
	}
	write_series(writing, "_sum", NULL);
	fprintf(writing->out, "%.15g\n", (double)times.sum_ns / (double)SECOND);
	write_series(writing, "_count", NULL);
	fprintf(writing->out, "%" PRIu64 "\n", count);
}

#define PLAIN(group_, member_) .write = write_plain, .group = #group_, .member = #member_
#define PEERS(member_) .write = write_rows, .group = "peers", .member = #member_, .label = "peer"
#define CLASSES(member_) \
	.write = write_rows, .group = "classes", .member = #member_, .label = "class"
#define PAGES_TO_BYTES (1.0 / PAGE_BYTES)

/* clang-format off */
#define LATENCY_FAMILY(name_, metric, help_) \
	{ #metric "_duration_seconds", "histogram", write_histogram, "latency", #name_, "le", \
	  .help = (help_) },

static const struct family families[] = {
	LATENCIES(LATENCY_FAMILY)
	{ "build_info", "gauge", write_info, NULL, "version", "version",
	  .help = "Always 1, with the daemon's release as a label." },
	{ "start_time_seconds", "gauge", write_plain, NULL, "start_time",
	  .help = "When the daemon started, in Unix time." },
	{ "pooled_bytes", "gauge", PLAIN(borrower, pooled_pages), .divisor = PAGES_TO_BYTES,
	  .help = "What lenders hold for this mount, with all of its volume's pages." },
	{ "volume_pooled_bytes", "gauge", write_volume, "borrower", "volume_pages", "volume",
	  .divisor = PAGES_TO_BYTES,
	  .help = "The volume's part of that. Each of its mounts shows it all: take their max." },
	{ "catalog_bytes", "gauge", PLAIN(borrower, catalog_bytes),
	  .help = "Memory taken by the record of this mount's pages." },
	{ "jobs", "gauge", PLAIN(borrower, jobs),
	  .help = "Memory cgroups that read from this mount." },
	{ "jobs_under_pressure", "gauge", PLAIN(borrower, jobs_under_pressure),
	  .help = "Memory cgroups that are losing pages from local RAM." },
	{ "lender_used_bytes", "gauge", PLAIN(lender, bytes),
	  .help = "RAM lent now." },
	{ "lender_budget_bytes", "gauge", PLAIN(lender, budget_bytes),
	  .help = "RAM that the node can spare now." },
	{ "lender_limit_bytes", "gauge", PLAIN(lender, limit_bytes),
	  .help = "The most RAM that the node will lend." },
	{ "lender_draining", "gauge", PLAIN(lender, draining),
	  .help = "1 from lendfsctl drain until resume." },
	{ "lender_shrinks_total", "counter", PLAIN(lender, shrinks),
	  .help = "Times that lent memory was called back." },
	{ "lender_borrowers", "gauge", write_length, "lender", "borrowers",
	  .help = "Borrowers that the lender knows." },
	{ "peers", "gauge", write_peer_states, "peers", "state", "state",
	  .help = "Peers in each state: up, slow, down, refused or idle." },
	{ "peer_up", "gauge", PEERS(state),
	  .help = "1 while the peer is up, and 0 while it is slow, down or refused." },
	{ "peer_latency_seconds", "gauge", PEERS(latency_us), .divisor = 1e6,
	  .help = "The moving average of a small get from the peer; 0 until one is measured." },
	{ "peer_pooled_bytes", "gauge", PEERS(pages), .divisor = PAGES_TO_BYTES,
	  .help = "What the peer holds for this mount." },
	{ "peer_room_bytes", "gauge", PEERS(room_bytes),
	  .help = "What more the peer would take from this mount." },
	{ "peer_served_pages_total", "counter", PEERS(hits),
	  .help = "Pages that the peer has served to this mount." },
	{ "class_pooled_bytes", "gauge", CLASSES(pages), .divisor = PAGES_TO_BYTES,
	  .help = "What lenders hold of the class." },
	{ "class_min_bytes", "gauge", CLASSES(min_bytes),
	  .help = "The class's minimum." },
	{ "class_max_bytes", "gauge", CLASSES(max_bytes),
	  .help = "The class's maximum, if it has one." },
	{ "class_min_met", "gauge", CLASSES(min_met),
	  .help = "0 while the pool is too small for the class's minimum." },
	{ "class_peer_hits_pages_total", "counter", CLASSES(peer_hits),
	  .help = "Pages of the class that were read from a lender's RAM." },
	{ "class_backing_pages_total", "counter", CLASSES(backing),
	  .help = "Pages of the class that were read from the backing directory." },
};
/* clang-format on */

enum { FAMILY_COUNT = COUNTER_COUNT + COUNT_OF(families), NAME_BYTES = 128 };

/* A counter's metric is GROUP_NAME_UNIT_total, with the unit said once and time in seconds. */
static struct family family_at(size_t index, char name[NAME_BYTES])
{
	if (index >= COUNTER_COUNT)
		return families[index - COUNTER_COUNT];
	const struct counter_info *info = &counter_info[index];
	bool timed = !strcmp(info->unit, "nanoseconds");
	const char *unit = timed ? "seconds" : info->unit;
	const char *last_word =
		strrchr(info->name, '_') ? strrchr(info->name, '_') + 1 : info->name;
	bool said = !strcmp(last_word, unit) || !strcmp(unit, "events");
	size_t length = strlen(info->name) - (timed ? strlen("_ns") : 0);
	snprintf(name, NAME_BYTES, "%s_%.*s%s%s_total", info->group, (int)length, info->name,
		 said ? "" : "_", said ? "" : unit);
	return (struct family){ name,
				"counter",
				write_plain,
				info->group,
				info->name,
				.help = info->help,
				.divisor = timed ? 1e9 : 0 };
}

void exposition_write(FILE *out, const json_t *daemons)
{
	for (size_t i = 0; i < FAMILY_COUNT; i++) {
		char name[NAME_BYTES];
		struct family family = family_at(i, name);
		fprintf(out, "# HELP lendfs_%s %s\n# TYPE lendfs_%s %s\n", family.name, family.help,
			family.name, family.type);
		for (size_t j = 0; j < json_array_size(daemons); j++)
			family.write(&(struct writing){ out, &family, json_array_get(daemons, j) });
	}
}

void exposition_describe(FILE *out)
{
	fputs("| in the JSON | metric | type | meaning |\n| --- | --- | --- | --- |\n", out);
	for (size_t i = 0; i < FAMILY_COUNT; i++) {
		char name[NAME_BYTES];
		struct family family = family_at(i, name);
		bool labelled = family.label && family.write != write_histogram;
		const char *joint = !family.group			       ? ""
				    : labelled && family.write != write_volume ? "[]."
									       : ".";
		fprintf(out, "| `%s%s%s` | `lendfs_%s", family.group ?: "", joint, family.member,
			family.name);
		if (labelled)
			fprintf(out, "{%s}", family.label);
		fprintf(out, "` | %s | %s |\n", family.type, family.help);
	}
}
