/* Whether a peer is worth asking. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "base/clock.h"
#include "cache/policy/health.h"

struct scene {
	struct backing_speed disk;
	struct health peer;
	uint64_t now;
};

static struct scene scene_with(bool fallback)
{
	struct scene scene = { .disk.fallback = fallback, .now = SECOND };
	for (int i = 0; i < 32; i++) {
		backing_speed_sample(&scene.disk, 1, MILLISECOND, scene.now);
		backing_speed_sample(&scene.disk, 32, 2 * MILLISECOND, scene.now);
	}
	return scene;
}

static void gets(struct scene *scene, int count, unsigned pages, uint64_t ns)
{
	for (int i = 0; i < count; i++)
		health_sample(&scene->peer, &scene->disk, pages, ns, scene->now += ns);
}

static void probes(struct scene *scene, int count, uint64_t ns)
{
	for (int i = 0; i < count; i++) {
		scene->now = scene->peer.probe_at + ns;
		health_probed(&scene->peer, &scene->disk, ns, scene->now);
	}
}

static void a_peer_slower_than_the_disk_is_left_alone_until_it_is_clearly_faster(void **state)
{
	(void)state;
	struct scene scene = scene_with(true);
	gets(&scene, 100, 1, 900 * MICROSECOND);
	assert_true(health_admits(&scene.peer, &scene.disk, 1, scene.now));
	gets(&scene, 10, 1, 5 * MILLISECOND);
	assert_false(health_admits(&scene.peer, &scene.disk, 1, scene.now));

	probes(&scene, 50, 950 * MICROSECOND);
	assert_true(scene.peer.slow);
	assert_in_range(scene.peer.probe_at - scene.now, 100 * MILLISECOND, SECOND);
	probes(&scene, 3, 100 * MICROSECOND);
	assert_false(scene.peer.slow);
}

static void one_stall_that_many_reads_share_counts_once(void **state)
{
	(void)state;
	struct scene scene = scene_with(true);
	gets(&scene, 100, 1, 50 * MICROSECOND);
	scene.now += 20 * MILLISECOND;
	for (int i = 0; i < 64; i++)
		health_sample(&scene.peer, &scene.disk, 1, 20 * MILLISECOND, scene.now++);
	assert_false(scene.peer.slow);
}

static void without_fallback_only_silence_counts(void **state)
{
	(void)state;
	struct scene scene = scene_with(false);
	gets(&scene, 100, 1, 20 * MILLISECOND);
	assert_false(scene.peer.slow);
	health_failed(&scene.peer, scene.now);
	assert_true(scene.peer.slow && scene.peer.silent);
	probes(&scene, 3, 20 * MILLISECOND);
	assert_false(scene.peer.slow || scene.peer.silent);
}

static void a_narrow_link_keeps_small_reads_and_gets_rare_large_ones(void **state)
{
	(void)state;
	struct scene scene = scene_with(true);
	gets(&scene, 50, 1, 300 * MICROSECOND);
	gets(&scene, 50, 32, 10 * MILLISECOND);
	assert_true(health_admits(&scene.peer, &scene.disk, 1, scene.now));
	unsigned admitted = 0;
	for (int i = 0; i < 640; i++)
		admitted += health_admits(&scene.peer, &scene.disk, 32, scene.now += MILLISECOND);
	assert_in_range(admitted, 1, 20);
}

static void a_deep_queue_of_gets_does_not_turn_streams_away(void **state)
{
	(void)state;
	struct scene scene = scene_with(true);
	for (int i = 0; i < 2000; i++)
		health_sample(&scene.peer, &scene.disk, 32, 10 * MILLISECOND,
			      scene.now += 100 * MICROSECOND);
	assert_true(health_streams_well(&scene.peer, &scene.disk, scene.now));
}

static void one_slow_first_get_does_not_turn_streams_away(void **state)
{
	(void)state;
	struct scene scene = scene_with(true);
	gets(&scene, 1, 32, 40 * MILLISECOND);
	assert_true(health_streams_well(&scene.peer, &scene.disk, scene.now));
}

static void a_store_that_was_never_read_is_tried_against_a_middling_peer_only(void **state)
{
	(void)state;
	struct scene scene = { .disk.fallback = true, .now = SECOND };
	gets(&scene, 100, 1, 50 * MICROSECOND);
	assert_true(health_admits(&scene.peer, &scene.disk, 1, scene.now));
	gets(&scene, 100, 1, 5 * MILLISECOND);
	assert_false(health_admits(&scene.peer, &scene.disk, 1, scene.now));
	assert_true(health_admits(&scene.peer, &scene.disk, 1, scene.now));
	backing_speed_sample(&scene.disk, 1, MILLISECOND, scene.now);
	gets(&scene, 1, 1, 5 * MILLISECOND);
	assert_true(scene.peer.slow);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(
			a_peer_slower_than_the_disk_is_left_alone_until_it_is_clearly_faster),
		cmocka_unit_test(one_stall_that_many_reads_share_counts_once),
		cmocka_unit_test(without_fallback_only_silence_counts),
		cmocka_unit_test(a_narrow_link_keeps_small_reads_and_gets_rare_large_ones),
		cmocka_unit_test(a_deep_queue_of_gets_does_not_turn_streams_away),
		cmocka_unit_test(one_slow_first_get_does_not_turn_streams_away),
		cmocka_unit_test(a_store_that_was_never_read_is_tried_against_a_middling_peer_only),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
