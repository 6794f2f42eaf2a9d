#include "tests/replay/replay.h"

#include <stdlib.h>

#include "base/list.h"
#include "cache/mrc/sample.h"

struct local_page {
	struct list link;
	bool held;
	struct workload_read read;
};

struct replay_node {
	const struct setting *setting;
	struct pool *pool;
	struct local_page *pages;
	struct list order;
	uint32_t held;
	struct workload_read *offers;
	uint32_t offer_count;
	struct mrc_online *forecast; /* may be NULL */
	size_t gets, misses;	     /* of the pool alone */
};

static void offer(struct replay_node *node, struct workload_read read)
{
	if (read.manner == READ_FIRST_PASS) {
		pool_pass(node->pool);
		return;
	}
	node->offers[node->offer_count++] = read;
	if (node->offer_count < node->setting->batch)
		return;
	for (uint32_t i = 0; i < node->offer_count; i++)
		pool_offer(node->pool, node->offers[i].page,
			   node->offers[i].manner == READ_LATER_PASS);
	node->offer_count = 0;
}

static void note_get(struct replay_node *node, struct workload_read read, bool hit)
{
	static const enum offer_kind offers[] = { [READ_RANDOM] = OFFER_PAGE,
						  [READ_FIRST_PASS] = OFFER_NONE,
						  [READ_LATER_PASS] = OFFER_STREAM };
	struct page_use use = { .offer = offers[read.manner],
				.exclusive = node->setting->exclusive,
				.local_pages = node->setting->local };
	node->gets++;
	node->misses += !hit;
	if (!node->forecast)
		return;
	mrc_online_use(node->forecast, sample_hash(mix64(node->setting->seed) + read.page), &use);
	mrc_online_count(node->forecast, 1, 0);
}

static bool play(struct replay_node *node, struct workload_read read)
{
	struct local_page *page = &node->pages[read.page];
	if (page->held) {
		list_remove(&page->link);
		list_append(&node->order, &page->link);
		return true;
	}
	bool hit = pool_get(node->pool, read.page, node->setting->exclusive);
	note_get(node, read, hit);
	if (!hit && !node->setting->exclusive)
		offer(node, read);
	page->read = read;
	page->held = true;
	list_append(&node->order, &page->link);
	if (++node->held > node->setting->local) {
		struct local_page *oldest = list_first(&node->order, struct local_page, link);
		list_remove(&oldest->link);
		oldest->held = false;
		node->held--;
		if (node->setting->exclusive)
			offer(node, oldest->read);
	}
	return hit;
}

static double percent(const struct workload *workload, size_t hits)
{
	return 100.0 * (double)hits / (double)max_u64(workload->count - workload->scored_from, 1);
}

struct replay_score replay(const struct workload *workload, const struct setting *setting,
			   enum policy policy, struct mrc_online *forecast)
{
	struct replay_node node = {
		.forecast = forecast,
		.setting = setting,
		.pool = pool_create(policy, setting->pool, workload->pages, setting->seed),
		.pages = allocate(workload->pages, sizeof(*node.pages)),
		.offers = allocate(setting->batch, sizeof(*node.offers)),
	};
	list_init(&node.order);
	size_t hits = 0;
	for (size_t i = 0; i < workload->count; i++) {
		if (i == workload->scored_from)
			hits = node.gets = node.misses = 0;
		hits += play(&node, workload->reads[i]);
	}
	pool_destroy(node.pool);
	free(node.pages);
	free(node.offers);
	return (struct replay_score){ percent(workload, hits),
				      (double)node.misses / (double)max_u64(node.gets, 1) };
}

/* ---- The optimum ---- */

/* A max-heap of the times at which held pages are next read. Times that have passed stay in it,
 * where they sink below all the others. */
struct heap {
	size_t *times, count;
};

static void heap_push(struct heap *heap, size_t time)
{
	size_t at = heap->count++;
	for (; at && heap->times[(at - 1) / 2] < time; at = (at - 1) / 2)
		heap->times[at] = heap->times[(at - 1) / 2];
	heap->times[at] = time;
}

static size_t heap_pop(struct heap *heap)
{
	size_t latest = heap->times[0];
	size_t time = heap->times[--heap->count];
	size_t at = 0;
	for (size_t child; (child = 2 * at + 1) < heap->count; at = child) {
		child += child + 1 < heap->count && heap->times[child + 1] > heap->times[child];
		if (heap->times[child] <= time)
			break;
		heap->times[at] = heap->times[child];
	}
	heap->times[at] = time;
	return latest;
}

/* For each read, when its page is next read; 0 for never. */
static size_t *next_reads(const struct workload *workload)
{
	size_t *next = allocate(workload->count, sizeof(*next));
	size_t *upcoming = allocate(workload->pages, sizeof(*upcoming));
	for (size_t i = workload->count; i-- > 0;) {
		next[i] = upcoming[workload->reads[i].page];
		upcoming[workload->reads[i].page] = i;
	}
	free(upcoming);
	return next;
}

double replay_optimum(const struct workload *workload, const struct setting *setting)
{
	size_t *next = next_reads(workload);
	bool *will_hit = allocate(workload->count, sizeof(*will_hit));
	struct heap heap = { .times = allocate(workload->count, sizeof(size_t)) };
	size_t held = 0, hits = 0;
	for (size_t i = 0; i < workload->count; i++) {
		held -= will_hit[i];
		hits += will_hit[i] && i >= workload->scored_from;
		if (!next[i])
			continue;
		will_hit[next[i]] = true;
		heap_push(&heap, next[i]);
		if (++held > (size_t)setting->pool + setting->local) {
			will_hit[heap_pop(&heap)] = false;
			held--;
		}
	}
	free(next);
	free(will_hit);
	free(heap.times);
	return percent(workload, hits);
}
