/* swarm: shared volumes on up to 2,000 simulated nodes, with the shipped borrower and lender. Each
 * story prints its figures as JSON, and any wrong byte ends it. */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cache/borrower/advice.h"
#include "cache/borrower/volume/volume.h"
#include "cache/lender/volume/drain_shared.h"
#include "tests/sim/fibers.h"
#include "tests/swarm/cluster.h"

enum {
	WINDOW = 64,
	COLD_PAGES = 2048,
	SHUFFLED_PAGES = 512,
	FILES_FOR_EACH_HOME = 320,
	SMALL_FILES = 2000,
	FIRST_SMALL_FILE = 1000,
};

static void report(const char *name, double value)
{
	static bool begun;
	printf("%s\"%s\": %.6g", begun ? ",\n " : "{", name, value);
	begun = true;
}

static uint64_t sum_of(enum counter_id id)
{
	uint64_t sum = 0;
	for (unsigned i = 0; i < cluster.count; i++)
		sum += counter_read(&cluster.nodes[i].counters, id);
	return sum;
}

/* What the store has given since the last call, as a multiple of `pages`. */
static double copies_of(uint64_t pages)
{
	double copies = (double)cluster.store_pages / (double)pages;
	cluster.store_pages = 0;
	return copies;
}

static double longest_ms(void)
{
	double longest = (double)cluster.longest_load / (double)MILLISECOND;
	cluster.longest_load = 0;
	return longest;
}

static uint64_t resident_bytes(void)
{
	char text[128] = "";
	FILE *statm = fopen("/proc/self/statm", "re");
	if (!statm || !fgets(text, sizeof(text), statm))
		err(1, "/proc/self/statm");
	fclose(statm);
	return strtoull(strchr(text, ' '), NULL, 10) * (uint64_t)getpagesize();
}

/* The readers' buffers are gone by now; the simulation's own tables are counted against a node. */
static void report_costs(uint64_t resident_before)
{
	uint64_t links = 0, most = 0, lent = 0;
	for (const struct node *node = cluster.nodes; node < cluster.nodes + cluster.count;
	     node++) {
		links += node->links_out + node->links_in;
		most = max_u64(most, node->links_out + node->links_in);
		lent += lender_report(node->lender).pages * PAGE_BYTES;
	}
	report("connections", (double)(RPC_LANES * links) / cluster.count);
	report("connections_most", (double)(RPC_LANES * most));
	report("memory_bytes", (double)(resident_bytes() - resident_before - lent) / cluster.count);
}

/* ---- Workloads ---- */

static void scan(struct node *node, uint64_t number, uint64_t pages)
{
	struct swarm_file file = file_open(node, number, pages);
	for (uint64_t page = 0; page < pages; page += WINDOW)
		file_read(&file, page, (unsigned)min_u64(WINDOW, pages - page));
	file_close(&file);
}

static void scan_the_file(struct node *node)
{
	scan(node, 1, COLD_PAGES);
}

/* An odd stride visits each of a power of two of pages once. */
static void shuffle(struct node *node, uint64_t number, uint64_t pages)
{
	struct swarm_file file = file_open(node, number, pages);
	uint64_t page = random_next(&cluster.random), stride = random_next(&cluster.random) | 1;
	for (uint64_t i = 0; i < pages; i++)
		file_read(&file, (page += stride) % pages, 1);
	file_close(&file);
}

static void shuffle_the_file(struct node *node)
{
	shuffle(node, 1, SHUFFLED_PAGES);
}

static void read_own_small_files(struct node *node)
{
	for (unsigned i = 0; i < FILES_FOR_EACH_HOME; i++)
		scan(node, (uint64_t)(node - cluster.nodes) * FILES_FOR_EACH_HOME + i, 1);
}

/* Returns the part of them that came from the store. */
static double read_small_files(struct node *node)
{
	cluster.store_pages = 0;
	for (unsigned i = 0; i < SMALL_FILES; i++)
		scan(node, FIRST_SMALL_FILE + i, 1);
	return copies_of(SMALL_FILES);
}

/* ---- Stories ---- */

static void start_cold(unsigned nodes, void (*work)(struct node *), uint64_t pages)
{
	uint64_t before = resident_bytes();
	cluster_create(nodes, nodes, 16 * MIB, 3);
	uint64_t began = fibers_now(), busiest = 0;
	each_node(nodes, work);
	for (unsigned i = 0; i < nodes; i++)
		busiest = max_u64(busiest,
				  counter_read(&cluster.nodes[i].counters, COUNTER_lender_served));
	report("copies", copies_of(pages));
	report("seconds", (double)(fibers_now() - began) / (double)SECOND);
	report("longest_read_ms", longest_ms());
	report("from_replicas",
	       (double)sum_of(COUNTER_volume_replica_hits) / (double)sum_of(COUNTER_volume_hits));
	report("busiest_home_pages", (double)busiest);
	report_costs(before);
}

static void cold(unsigned nodes)
{
	start_cold(nodes, scan_the_file, COLD_PAGES);
}

static void shuffled(unsigned nodes)
{
	start_cold(nodes, shuffle_the_file, SHUFFLED_PAGES);
}

/* Every other node lends twice as much. */
static void spread(unsigned nodes)
{
	uint64_t before = resident_bytes(), lent = 0, pooled = 0;
	cluster_create(nodes, nodes, 8 * MIB, 2);
	each_node(nodes, read_own_small_files);
	for (unsigned i = 0; i < nodes; i++) {
		lent += cluster.nodes[i].lent_bytes;
		pooled += drain_shared_left(cluster.nodes[i].lender);
	}
	double fullest = 0;
	for (const struct node *node = cluster.nodes; node < cluster.nodes + nodes; node++) {
		double share = (double)pooled * (double)node->lent_bytes / (double)lent;
		double load = (double)drain_shared_left(node->lender) / share;
		fullest = load > fullest ? load : fullest;
	}
	report("pooled", (double)pooled / (nodes * FILES_FOR_EACH_HOME));
	report("fullest_home", fullest);
	report_costs(before);
}

/* The part of the hits that each event costs. */
static void churn(unsigned nodes)
{
	cluster_create(nodes + 1, nodes, 16 * MIB, 1);
	struct node *reader = cluster.nodes, *last = &cluster.nodes[nodes];
	report("cold", read_small_files(reader));
	report("on_another_node", read_small_files(&cluster.nodes[1]));
	report("on_a_node_that_no_one_lists", read_small_files(last));
	for (unsigned i = 0; i <= nodes; i++)
		node_list(&cluster.nodes[i], 0, nodes + 1);
	report("added", read_small_files(reader));
	node_remount(reader);
	report("remounted", read_small_files(reader));

	node_drain(last);
	report("drained", read_small_files(reader));
	report("left_after_drain", (double)drain_shared_left(last->lender));
	node_resume(last);
	fiber_sleep(2 * SECOND);
	read_small_files(reader);
	report("back_after_resume", (double)drain_shared_left(last->lender) / SMALL_FILES);
}

static void kill_one(unsigned nodes)
{
	cluster_create(nodes, nodes, 16 * MIB, 1);
	read_small_files(cluster.nodes);
	node_kill(&cluster.nodes[nodes - 1]);
	report("killed", read_small_files(cluster.nodes));
	report("afterwards", read_small_files(&cluster.nodes[1]));
}

/* Node 1 does not list the last node, and node 2 has another secret for its pages. */
static void views(unsigned nodes)
{
	cluster_create(nodes, nodes, 16 * MIB, 1);
	node_list(&cluster.nodes[1], 0, nodes - 1);
	node_set_secret(&cluster.nodes[2], "some other secret");
	read_small_files(cluster.nodes);
	report("other_list", read_small_files(&cluster.nodes[1]));
	report("first_list_again", read_small_files(cluster.nodes));
	report("other_secret", read_small_files(&cluster.nodes[2]));
	report("rejected", (double)sum_of(COUNTER_gets_rejected) / SMALL_FILES);
	read_small_files(cluster.nodes);
	report("healed", read_small_files(cluster.nodes));
}

static void shuffle_another_file(struct node *node)
{
	shuffle(node, 2, COLD_PAGES);
}

static void scan_another_file(struct node *node)
{
	scan(node, 3, COLD_PAGES);
}

/* Homes that are frozen or slow, and a reader that dies with its leases. */
static void trouble(unsigned nodes)
{
	cluster_create(nodes, nodes, 16 * MIB, 1);
	struct node *last = &cluster.nodes[nodes - 1];
	struct swarm_file file = file_open(last, 1, COLD_PAGES);
	for (uint64_t page = 0; page < 6 * WINDOW; page += WINDOW)
		file_abandon_read(&file, page, WINDOW);
	file_close(&file);
	uint64_t began = fibers_now();
	each_node(nodes - 2, scan_the_file);
	report("dead_holder_copies", copies_of(COLD_PAGES));
	report("dead_holder_ms", (double)(fibers_now() - began) / (double)MILLISECOND);

	read_small_files(cluster.nodes);
	const char *names[][2] = { { "frozen", "frozen_ms" },
				   { "slow", "slow_ms" },
				   { "recovered", "recovered_ms" } };
	for (unsigned i = 0; i < COUNT_OF(names); i++) {
		last->frozen = i == 0;
		last->delay = i == 1 ? 20 * MILLISECOND : 0;
		fiber_sleep(2 * SECOND);
		began = fibers_now();
		report(names[i][0], read_small_files(cluster.nodes));
		report(names[i][1], (double)(fibers_now() - began) / (double)MILLISECOND);
		if (last->frozen) {
			fiber_sleep(3 * SECOND);
			each_node(nodes - 2, shuffle_another_file);
			fiber_sleep(3 * SECOND);
			cluster.store_pages = 0;
			each_node(nodes - 2, scan_another_file);
			report("long_frozen_copies", copies_of(COLD_PAGES));
		}
	}
}

static struct pool_count survey_of(uint64_t number, uint64_t pages, enum survey_action action)
{
	struct swarm_file file = file_open(cluster.nodes, number, pages);
	struct pool_count survey = { 0 };
	if (volume_survey(cluster.nodes->borrower, file.cached, 0, pages, action, &survey, NULL))
		errx(1, "a survey failed");
	file_close(&file);
	return survey;
}

/* Duplicates of a hot file are evicted, and then meet lenders that have room for just one copy. */
static void hot(unsigned nodes)
{
	cluster_create(nodes, nodes, 16 * MIB, 1);
	each_node(nodes, scan_the_file);
	report("duplicates", (double)survey_of(1, COLD_PAGES, SURVEY_DROP).duplicates / COLD_PAGES);
	struct pool_count left = survey_of(1, COLD_PAGES, SURVEY_COUNT_REPLICAS);
	report("left_after_evict", (double)(left.pages + left.duplicates));

	each_node(nodes, scan_the_file);
	for (const struct node *node = cluster.nodes; node < cluster.nodes + nodes; node++) {
		uint64_t chunks = (drain_shared_left(node->lender) + 62) / 63;
		lender_set_budget(node->lender, chunks * 260 * KIB, 0);
	}
	left = survey_of(1, COLD_PAGES, SURVEY_COUNT_REPLICAS);
	report("only_copies_when_short", (double)left.pages / COLD_PAGES);
	report("duplicates_when_short", (double)left.duplicates / COLD_PAGES);
}

static uint64_t half_the_pool(void)
{
	return (uint64_t)cluster.count * 2048;
}

static void scan_the_large_file(struct node *node)
{
	scan(node, 2, 6 * half_the_pool());
}

static void scan_the_next_file(struct node *node)
{
	scan(node, 3, half_the_pool());
}

/* Pages that hit fill half of the pool, and then every node scans three times the pool. The number
 * of nodes must be a power of two. */
static void full(unsigned nodes)
{
	cluster_create(nodes, nodes, 16 * MIB, 1);
	uint64_t half = half_the_pool();
	for (unsigned pass = 0; pass < 3; pass++)
		shuffle(cluster.nodes, 1, half);
	cluster.store_pages = 0;
	each_node(nodes, scan_the_large_file);
	report("scan_copies", copies_of(6 * half));
	report("longest_read_ms", longest_ms());
	shuffle(cluster.nodes, 1, half);
	report("displaced", copies_of(half));

	/* Then they move on to data that fits. */
	for (unsigned pass = 1; pass <= 6; pass++) {
		char name[32];
		snprintf(name, sizeof(name), "next_data_pass_%u", pass);
		each_node(nodes, scan_the_next_file);
		report(name, copies_of(half));
		fiber_sleep(10 * SECOND);
	}
}

static void scan_most_of_the_pool(struct node *node)
{
	scan(node, 1, 3 * half_the_pool() / 2);
}

/* Each node reads some windows ahead before the next gets its turn. */
static void scan_in_turns(uint64_t number, uint64_t pages)
{
	enum { AHEAD = 8 * WINDOW };
	for (uint64_t first = 0; first < pages; first += AHEAD) {
		for (unsigned i = 0; i < cluster.count; i++) {
			struct swarm_file file = file_open(&cluster.nodes[i], number, pages);
			for (uint64_t page = first; page < first + AHEAD; page += WINDOW)
				file_read(&file, page, WINDOW);
			file_close(&file);
		}
	}
}

/* Streams that hit fill three quarters of the pool, and the nodes that then scan are apart. */
static void streams(unsigned nodes)
{
	cluster_create(nodes, nodes, 16 * MIB, 1);
	for (unsigned pass = 0; pass < 3; pass++)
		each_node(nodes, scan_most_of_the_pool);
	cluster.store_pages = 0;
	scan_in_turns(2, 6 * half_the_pool());
	report("scan_copies", copies_of(6 * half_the_pool()));
	scan_most_of_the_pool(cluster.nodes);
	report("displaced", copies_of(3 * half_the_pool() / 2));
}

static struct {
	uint64_t first_file, files, pages; /* of each */
	bool own_order;
} batch;

static void read_the_batch(struct node *node)
{
	uint64_t stride = batch.own_order ? random_next(&cluster.random) | 1 : 1;
	for (uint64_t i = 0; i < batch.files; i++)
		scan(node, batch.first_file + i * stride % batch.files, batch.pages);
}

/* Returns the copies that the store gave, when every node reads `total` new pages. */
static double read_together(uint64_t total, uint64_t file_pages, bool own_order)
{
	batch.first_file += batch.files + 10;
	batch.files = total / file_pages;
	batch.pages = file_pages;
	batch.own_order = own_order;
	cluster.store_pages = 0;
	each_node(cluster.count, read_the_batch);
	return copies_of(total);
}

/* Pages that hit fill all of the pool, and then the nodes read other data together. */
static void packed(unsigned nodes)
{
	static const struct {
		const char *name;
		uint64_t file_pages;
		bool own_order;
	} ways[] = { { "large_files", 512, false },
		     { "small_files", 4, false },
		     { "own_orders", 32, true } };
	cluster_create(nodes, nodes, 16 * MIB, 1);
	uint64_t pool = 2 * half_the_pool();
	for (size_t i = 0; i < COUNT_OF(ways); i++) {
		for (unsigned pass = 0; pass < 4; pass++) {
			shuffle(cluster.nodes, 1, pool);
			fiber_sleep(6 * SECOND);
		}
		report(ways[i].name, read_together(ways[i].own_order ? pool / 2 : 2 * pool,
						   ways[i].file_pages, ways[i].own_order));
		shuffle(cluster.nodes, 1, pool);
		char name[64];
		snprintf(name, sizeof(name), "missed_after_%s", ways[i].name);
		report(name, copies_of(pool));
	}
}

/* One home's owner takes its memory back for a while, and another's `lend` is set to 0. */
static void needy(unsigned nodes)
{
	cluster_create(nodes, nodes, 16 * MIB, 1);
	struct node *last = &cluster.nodes[nodes - 1];
	read_small_files(cluster.nodes);
	lender_set_budget(last->lender, 0, 0);
	lender_set_limit(last[-1].lender, 0);
	lender_set_budget(last[-1].lender, 0, 0);
	cluster.store_pages = 0;
	each_node(nodes, scan_the_file);
	report("copies", copies_of(COLD_PAGES));
	read_small_files(cluster.nodes);
	report("missed_while_short", read_small_files(&cluster.nodes[1]));
	fiber_sleep(3 * SECOND);
	report("wanted", lender_report(last->lender).wanted);
	fiber_sleep(20 * SECOND);
	report("wanted_when_idle", lender_report(last->lender).wanted);

	lender_set_limit(last[-1].lender, 16 * MIB);
	for (struct node *node = last - 1; node <= last; node++)
		lender_set_budget(node->lender, 16 * MIB, 0);
	fiber_sleep(10 * SECOND);
	read_small_files(cluster.nodes);
	report("back",
	       (double)(drain_shared_left(last->lender) + drain_shared_left(last[-1].lender)) /
		       SMALL_FILES);
}

/* A home whose extents lie scattered is drained, and no other has room. */
static void stuck(unsigned nodes)
{
	cluster_create(nodes, nodes, 16 * MIB, 1);
	struct node *last = &cluster.nodes[nodes - 1];
	shuffle(cluster.nodes, 1, COLD_PAGES);
	for (const struct node *node = cluster.nodes; node < last; node++)
		lender_set_budget(node->lender, 0, 0);
	uint64_t held = drain_shared_left(last->lender), began = fibers_now();
	node_drain(last);
	report("left", (double)drain_shared_left(last->lender) / (double)held);
	report("drain_ms", (double)(fibers_now() - began) / (double)MILLISECOND);
}

/* Returns the part of the file that was put. */
static double stream_file(struct node *node, uint64_t number, uint64_t bytes)
{
	uint64_t put = sum_of(COUNTER_puts_sent);
	struct swarm_file file = file_open(node, number, bytes / PAGE_BYTES);
	file.streamed = true;
	for (uint64_t page = 0; page < file.pages; page += WINDOW)
		file_read(&file, page, WINDOW);
	file_close(&file);
	return (double)(sum_of(COUNTER_puts_sent) - put) / (double)file.pages;
}

static bool pool_helps(struct node *node)
{
	struct swarm_file file = file_open(node, 0, COLD_PAGES);
	bool helps = borrower_advise(node->borrower, file.cached, (struct job){ 0 }).pool_helps;
	file_close(&file);
	return helps;
}

/* The store is faster than the pool, and one node reads it, or several. */
static void aside(unsigned nodes)
{
	cluster_create(nodes, nodes, 16 * MIB, 1);
	struct node *first = cluster.nodes, *second = first + 1;
	cluster.store_is_fast = true;
	stream_file(first, 1, 256 * MIB);
	report("put_alone", stream_file(first, 2, 64 * MIB));
	report("helps_alone", pool_helps(first));

	stream_file(second, 3, 256 * MIB);
	report("put_by_the_next_node", stream_file(second, 4, 8 * MIB));

	fiber_sleep(400 * SECOND);
	report("helps_much_later", pool_helps(first) + pool_helps(second));
	fiber_sleep(SECOND);
	pool_helps(first);
	pool_helps(second);
	fiber_sleep(SECOND);
	report("helps_once_both_open_files", pool_helps(first) + pool_helps(second));

	fiber_sleep(400 * SECOND);
	cluster.store_is_fast = false;
	stream_file(first, 5, 96 * MIB);
	report("helps_once_the_store_slows", pool_helps(first));
	report("put_then", stream_file(first, 6, 8 * MIB));

	for (unsigned i = 0; i < nodes; i++)
		cluster.nodes[i].frozen = true;
	stream_file(first, 7, 8 * MIB);
	report("helps_after_a_hiccup", pool_helps(first));
	fiber_sleep(5 * SECOND);
	report("helps_while_no_home_answers", pool_helps(first));
}

static const struct story {
	const char *name;
	void (*tell)(unsigned nodes);
} stories[] = { { "cold", cold },	{ "shuffled", shuffled }, { "spread", spread },
		{ "churn", churn },	{ "kill", kill_one },	  { "views", views },
		{ "trouble", trouble }, { "hot", hot },		  { "full", full },
		{ "streams", streams }, { "needy", needy },	  { "stuck", stuck },
		{ "packed", packed },	{ "aside", aside } };

struct order {
	const struct story *story;
	unsigned nodes;
};

static void tell(void *argument)
{
	const struct order *order = argument;
	order->story->tell(order->nodes);
	puts("}");
	cluster_destroy();
}

int main(int argc, char **argv)
{
	char *end = "";
	unsigned long nodes = argc == 3 ? strtoul(argv[2], &end, 10) : 0;
	for (size_t i = 0; !*end && nodes >= 3 && nodes <= 2000 && i < COUNT_OF(stories); i++) {
		if (!strcmp(argv[1], stories[i].name)) {
			fibers_run(tell, &(struct order){ &stories[i], (unsigned)nodes });
			return 0;
		}
	}
	fputs("usage: swarm STORY NODES   with 3 to 2,000 nodes, and one of:", stderr);
	for (size_t i = 0; i < COUNT_OF(stories); i++)
		fprintf(stderr, " %s", stories[i].name);
	fputc('\n', stderr);
	return 2;
}
