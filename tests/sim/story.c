#include "tests/sim/story.h"

#include <inttypes.h>
#include <string.h>

#include "cache/borrower/private/private.h"
#include "tests/sim/mount.h"
#include "tests/sim/volume.h"

enum { RECOVERY_FILE_PAGES = 48, RECOVERY_PASSES_MAX = 200, VOLUME_EVERY = 5 };

static struct {
	struct network *network;
	struct mount *mounts[BORROWERS_MAX];
	unsigned peers, mount_count;
} cluster;

/* A few kinds at a time, since all of them together would leave nothing pooled to get wrong. */
static void choose_faults(void)
{
	unsigned kind_odds = one_in(8) ? 0 : 1U << draw_between(1, 3);
	for (unsigned fault = 0; fault < FAULTS; fault++)
		world.fault_odds[fault] = one_in(kind_odds) ? 3U << draw(5) : 0;
	world.fault_odds[FAULT_MEMORY] *= 4;
	world.fault_odds[FAULT_STALE] /= 3;
}

static void step(void)
{
	struct mount *mount = cluster.mounts[draw(cluster.mount_count)];
	world.now += draw(one_in(400) ? 1000 * SECOND >> 2 * draw(6) : MILLISECOND);
	uint64_t choice = draw(16);
	if (choice < 8)
		mount_step_operation(mount);
	else if (choice < 13)
		mount_step_thread(mount);
	else if (choice < 14)
		mount_step_kernel(mount);
	else
		network_step(cluster.network);
}

static void let_time_pass(uint64_t duration)
{
	for (uint64_t until = world.now + duration; world.now < until;) {
		uint64_t due = until;
		network_tend(cluster.network);
		for (unsigned i = 0; i < cluster.mount_count; i++)
			due = min_u64(due, mount_run_threads(cluster.mounts[i]));
		world.now = max_u64(world.now, due);
	}
}

static void check_peers_recover(struct mount *mount)
{
	for (unsigned peer = 0; peer < cluster.peers; peer++) {
		const char *state = borrower_peer_report(mount->borrower, peer).state;
		require(!strcmp(state, "up"), "no recovery: peer %u is still %s", peer, state);
	}
}

/* A new file, read over and over by a job that has no room for it, must come to hit. */
static void check_hits_resume(struct mount *mount)
{
	struct file *file = &mount->files[0];
	if (mount_open(mount, file))
		mount_forget(mount, file, false);
	file_destroy(file);
	file_init(file, FILES_MAX + 1, 0, RECOVERY_FILE_PAGES);
	mount->caches[1].capacity = RECOVERY_FILE_PAGES / 4;

	uint64_t before = counter_read(&mount->counters, COUNTER_reads_peer_hits);
	for (unsigned pass = 0; pass < RECOVERY_PASSES_MAX; pass++) {
		for (unsigned first = 0; first < RECOVERY_FILE_PAGES; first += 4)
			mount_read(mount, file, first, 4);
		if (counter_read(&mount->counters, COUNTER_reads_peer_hits) - before >= 8)
			return;
		let_time_pass(20 * MILLISECOND);
	}
	fail("no recovery: hits do not resume");
}

static void drop_files(struct mount *mount)
{
	for (struct file *file = mount->files; file < mount->files + mount->file_count; file++) {
		if (file->node && !file->cached) /* there was no memory to attach it */
			mount_forget(mount, file, true);
		mount_open(mount, file);
		mount_forget(mount, file, false);
	}
}

static void require_none(uint64_t count, const char *what)
{
	require(!count, "leak: %" PRIu64 " %s", count, what);
}

static void check_nothing_is_tracked(const struct mount *mount)
{
	struct borrower_report report = borrower_report(mount->borrower);
	require_none(report.tracked_pages, "pages tracked");
	require_none(report.pooled_pages, "pages pooled");
	require_none(report.files, "files tracked");

	/* No report shows these, and a slow drift in any would stop the borrower in the end. */
	const struct borrower *borrower = mount->borrower;
	require_none(borrower->shards.budget.bytes, "bytes charged to the catalog");
	require_none(claims_stale(&borrower->claims), "stale claims");
	for (unsigned i = 0; i < CLASSES_MAX; i++)
		require_none(borrower->classes.all[i].pages + borrower->classes.all[i].growing,
			     "pages counted in a class");
	require_none(borrower->jobs.queued, "pages counted as queued");
	require_none(borrower->private->sweep.retrieving, "pages being retrieved");
	require_none(borrower->private->puts.count - borrower->private->puts.spare_count,
		     "put buffers");
}

/* A lost message can strand a page at its lender until the borrower ends. Nothing else may. */
static bool messages_were_lost(void)
{
	uint64_t lost = network_calls_failed;
	for (unsigned fault = 0; fault < FAULTS; fault++)
		if (fault != FAULT_SHRINK && fault != FAULT_RECLAIM && fault != FAULT_BACKING)
			lost += world.faults_struck[fault];
	return lost;
}

static void recover(void)
{
	world.step = NULL;
	memset(world.fault_odds, 0, sizeof(world.fault_odds));
	note("heal", 0, 0, 0);
	network_heal(cluster.network);
	for (unsigned i = 0; i < cluster.mount_count; i++)
		mount_finish_operations(cluster.mounts[i]);
	for (unsigned i = 0; i < cluster.mount_count; i++) /* a minimum may hold a whole lender */
		borrower_set_classes(cluster.mounts[i]->borrower, NULL, 0, NULL);
	for (unsigned second = 0; second < 10; second++) {
		network_heal(cluster.network); /* a stale key can still end a session */
		let_time_pass(SECOND);
	}
	for (unsigned i = 0; i < cluster.mount_count; i++) {
		check_peers_recover(cluster.mounts[i]);
		check_hits_resume(cluster.mounts[i]);
	}
}

static void audit(struct totals *totals)
{
	note("audit", 0, 0, 0);
	for (unsigned i = 0; i < cluster.mount_count; i++)
		drop_files(cluster.mounts[i]);
	network_heal(cluster.network);
	let_time_pass(3 * SECOND);
	if (!messages_were_lost())
		require_none(network_report(cluster.network).pages, "pages stranded at lenders");

	for (unsigned i = 0; i < cluster.mount_count; i++) {
		check_nothing_is_tracked(cluster.mounts[i]);
		for (unsigned id = 0; id < COUNTER_COUNT; id++)
			totals->counters[id] += counter_read(&cluster.mounts[i]->counters, id);
		mount_destroy(cluster.mounts[i]);
	}
	network_tend(cluster.network);
	require_none(network_report(cluster.network).bytes, "bytes lent after the borrowers ended");
	network_destroy(cluster.network);
	require_none((uint64_t)world.allocations, "allocations");
	require_none(network_calls_open, "calls never finished");
}

static void private_story(struct totals *totals)
{
	bool large = one_in(5);
	cluster.peers = one_in(16) ? 0 : (unsigned)draw_between(1, HOSTS_MAX);
	cluster.mount_count = one_in(3) ? 2 : 1;
	cluster.network = network_create(cluster.peers, cluster.mount_count);
	for (unsigned i = 0; i < cluster.mount_count; i++)
		cluster.mounts[i] = mount_create(cluster.network, i, cluster.peers, large);

	world.step = step;
	world.preemption_odds = 8U << draw(4);
	for (uint64_t steps = draw_between(200, 1800); steps; steps--)
		step();
	recover();
	audit(totals);
}

void story_run(uint64_t seed, bool verbose, struct totals *totals)
{
	world = (struct world){ .random = mix64(seed), .now = SECOND, .verbose = verbose };
	network_calls_failed = 0;
	choose_faults();
	if (seed % VOLUME_EVERY)
		private_story(totals);
	else
		volume_story(totals);
	for (unsigned fault = 0; fault < FAULTS; fault++)
		totals->faults[fault] += world.faults_struck[fault];
	memset(world.fault_odds, 0, sizeof(world.fault_odds));
	world.random = mix64(~seed); /* so that no change to the pool alters this story */
	coherence_story(&totals->coherence);
	totals->digest += world.digest;
}
