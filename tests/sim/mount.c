#include "tests/sim/mount.h"

#include "cache/borrower/classes.h"

enum { STEPS_WITHOUT_SLEEP_MAX = 20000 };

static void create_files(struct mount *mount, bool large)
{
	mount->file_count = (unsigned)draw_between(1, FILES_MAX);
	for (unsigned i = 0; i < mount->file_count; i++) {
		uint64_t pages = one_in(2) ? draw_between(1, 64) : draw_between(65, 160);
		if (i == 0)
			pages = large ? draw_between(500, 1300) : draw_between(80, 160);
		/* Some lie across two extents, far out, or at the end of what a name can hold. */
		static const uint64_t bases[] = {
			0, 0, 0, 1000, (1ULL << 30) - 9, (1ULL << 36) - 40
		};
		file_init(&mount->files[i], i + 1, i ? bases[draw(COUNT_OF(bases))] : 0,
			  (unsigned)pages);
	}
	for (unsigned i = 0; i < JOBS; i++) {
		struct page_cache *cache = &mount->caches[i];
		cache->job = (struct job){ .id = i, .apart = i != 0 };
		cache->capacity = (unsigned)(large ? draw_between(100, 450) : draw_between(4, 48));
		list_init(&cache->order);
	}
}

static void sleep_briefly(uint64_t ns)
{
	world.now += ns;
	preempt(2);
}

struct mount *mount_create(struct network *network, unsigned index, unsigned peers, bool large)
{
	struct mount *mount = take_memory(sizeof(*mount));
	struct borrower_options *options = &mount->options;
	options->strategy = one_in(2) ? STRATEGY_EXCLUSIVE : STRATEGY_NON_INCLUSIVE;
	options->filter = (enum filter)draw(3);
	options->fallback = !one_in(4);
	options->encrypt = one_in(2);
	options->rpc = network_rpc(network, index);
	options->peer_count = peers;
	options->has_own_lender = !peers || one_in(3);
	options->memory_bytes = one_in(4) ? draw_between(8, 16) * KIB >> !large : 64 * MIB;
	options->counters = &mount->counters;
	options->processors = (unsigned)draw_between(1, 2);
	options->now = world_now;
	options->sleep = sleep_briefly;
	options->seed = random_next(&world.random) | 1;
	note("mount: strategy, filter, encrypt", options->strategy, options->filter,
	     options->encrypt);

	mount->disk_latency = draw_between(1, 8) * MILLISECOND;
	mount->change_odds = 1U << draw_between(1, 5);
	mount->sequential_odds = 1U << draw(4);
	mount->uncached_odds = one_in(2) ? 1U << draw(4) : 0;
	mount->read_pages_max = large ? 32U << draw(4) : 4U << draw(4);
	create_files(mount, large);

	struct error why;
	while (borrower_create(options, &mount->borrower, &why))
		note("no memory to start", 0, 0, 0);
	return mount;
}

void mount_destroy(struct mount *mount)
{
	borrower_destroy(mount->borrower);
	for (unsigned i = 0; i < mount->file_count; i++)
		file_destroy(&mount->files[i]);
	return_memory(mount);
}

/* ---- Files ---- */

static void stop_tolerating(struct file *file)
{
	for (unsigned i = 0; i < file->page_count; i++)
		file->pages[i].tolerated = file->pages[i].stored;
	file->changed_behind = false;
	file->noticed = file->stamp;
}

bool mount_open(struct mount *mount, struct file *file)
{
	if (file->in_transition || file->node)
		return !file->in_transition;
	file->in_transition = true;
	stop_tolerating(file);
	file->node = ++mount->last_node;
	note("attach", file->key.inode, file->node, 0);
	file->cached = borrower_attach(mount->borrower, &file->key, &file->stamp, file->node);
	file->in_transition = false;
	return true;
}

void mount_forget(struct mount *mount, struct file *file, bool keep_pages)
{
	note("detach", file->key.inode, keep_pages, 0);
	file->in_transition = true;
	file->node = 0;
	cache_evict_file(file);
	borrower_detach(mount->borrower, file->cached, keep_pages ? &file->noticed : NULL);
	file->cached = NULL;
	file->in_transition = false;
}

/* Changing every page of a file that the kernel has forgotten is also how a new file with a reused
 * inode number looks. */
static void change_behind(struct file *file)
{
	note("change behind", file->key.inode, 0, 0);
	unsigned odds = one_in(2) ? 1 : 8;
	for (unsigned i = 0; i < file_extent(file); i++)
		if (one_in(odds))
			file->pages[i].stored = file_invent(file, file->base + i);
	file->changed_behind = true;
	file_restamp(file);
}

static void notice_change(struct mount *mount, struct file *file)
{
	note("notice change", file->key.inode, 0, 0);
	file->in_transition = true;
	file->noticed = file->stamp;
	borrower_invalidate(mount->borrower, file->cached, 0, TO_THE_END);
	cache_evict_file(file);
	stop_tolerating(file);
	file->in_transition = false;
}

/* As a reload does: new rules, and every file that the kernel knows in a new class. */
static void change_classes(struct mount *mount)
{
	struct class_rule rules[3];
	uint8_t numbers[COUNT_OF(rules) + 1] = { 0 };
	unsigned count = (unsigned)draw(COUNT_OF(rules) + 1), first = (unsigned)draw(2);
	note("change classes", count, first, 0);
	for (unsigned i = 0; i < count; i++) {
		rules[i] = (struct class_rule){ .name = { (char)('a' + first + i) } };
		rules[i].min_bytes = one_in(2) ? draw(200) * PAGE_BYTES : 0;
		rules[i].max_bytes = one_in(2) ? draw(200) * PAGE_BYTES : NO_MAXIMUM;
		rules[i].policy = (enum replace_policy)draw(REPLACE_RANDOM + 1);
	}
	borrower_set_classes(mount->borrower, rules, count, numbers);
	for (unsigned i = 0; i < mount->file_count; i++)
		if (!mount->files[i].in_transition)
			borrower_classify(mount->borrower, mount->files[i].cached,
					  numbers[draw(count + 1)]);
}

void mount_step_kernel(struct mount *mount)
{
	struct file *file = &mount->files[draw(mount->file_count)];
	struct page *page = &file->pages[draw(file->page_count)];
	if (file->in_transition)
		return;
	if (one_in(64)) {
		change_classes(mount);
	} else if (file->changed_behind && file->node && one_in(2)) {
		notice_change(mount, file);
	} else if (!file->changed_behind && one_in(8 * mount->change_odds)) {
		change_behind(file);
	} else if (file->node && !file->users && one_in(8)) {
		mount_forget(mount, file, !one_in(8));
	} else if (page->cache && one_in(2)) { /* a store through a mapping */
		page->cached = file_invent(file, file->base + (uint64_t)(page - file->pages));
		page->dirty = true;
	} else {
		cache_evict(page);
	}
}

/* ---- Background duties ---- */

static struct file *file_of_node(struct mount *mount, uint64_t node)
{
	for (unsigned i = 0; i < mount->file_count; i++)
		if (mount->files[i].node == node)
			return &mount->files[i];
	return NULL;
}

static void carry_out(struct mount *mount, const struct action *action)
{
	static uint8_t buffers[DEPTH_MAX + 1][ACTION_PAGES_MAX * PAGE_BYTES];
	uint8_t *bytes = buffers[world.depth];
	note("action", action->kind, action->first, action->count);
	require(action->node && action->count && action->count <= ACTION_PAGES_MAX,
		"an action is malformed");
	struct file *file = file_of_node(mount, action->node);
	if (action->kind == ACTION_DROP) {
		for (uint64_t i = action->first; file && i < action->first + action->count; i++)
			if (file_page(file, i) && !file_page(file, i)->dirty)
				cache_evict(file_page(file, i));
		return;
	}
	size_t length = file ? cache_retrieve(file, action->first, action->count, bytes) : 0;
	borrower_retrieved(mount->borrower, action, bytes,
			   action->kind == ACTION_PROBE ? length != 0 : length);
}

static uint64_t capture(struct mount *mount)
{
	uint64_t due = 0;
	if (mount->actions_left)
		carry_out(mount, &mount->actions[--mount->actions_left]);
	else
		mount->actions_left =
			borrower_actions(mount->borrower, mount->actions, ACTIONS_MAX, &due);
	return mount->actions_left ? 0 : due;
}

/* A thread runs only when it is due or rung for, so a lost wake-up shows as work left undone. */
static bool step_thread(struct mount *mount, unsigned index)
{
	static const enum borrower_duty duties[THREADS] = {
		[THREAD_TEND] = DUTY_MAINTAIN, [THREAD_CAPTURE] = DUTY_CAPTURE
	};
	struct thread *thread = &mount->threads[index];
	struct event *wakeup = borrower_wakeup(mount->borrower, duties[index]);
	if (thread->running || (world.now < thread->due && !atomic_exchange(&wakeup->signalled, 0)))
		return false;
	thread->running = true;
	uint64_t waited = network_waited;
	if (index == THREAD_CAPTURE)
		thread->due = capture(mount);
	else if (index == THREAD_TEND)
		thread->due = borrower_maintain(mount->borrower);
	else
		thread->due = borrower_send(mount->borrower, index);
	network_waited = waited;
	thread->running = false;
	return true;
}

void mount_step_thread(struct mount *mount)
{
	unsigned index = (unsigned)draw(THREADS);
	for (uint64_t steps = 1U << draw(6); steps && step_thread(mount, index); steps--)
		continue;
}

uint64_t mount_run_threads(struct mount *mount)
{
	for (unsigned steps = 0; steps < STEPS_WITHOUT_SLEEP_MAX; steps++) {
		bool ran = false;
		uint64_t due = NEVER;
		for (unsigned i = 0; i < THREADS; i++) {
			ran |= step_thread(mount, i);
			due = min_u64(due, mount->threads[i].due);
		}
		if (!ran)
			return due;
	}
	fail("hang: a background thread never sleeps");
}
