/* How long a volume's borrower waits for its homes, on a clock that only its sleeps move. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/clock.h"
#include "cache/borrower/volume/volume.h"

static uint64_t now = SECOND;

static uint64_t tell_time(void)
{
	return now;
}

static void pass_time(uint64_t ns)
{
	now += ns;
}

static struct rpc_link never_up(void *self, unsigned peer)
{
	(void)self;
	(void)peer;
	return (struct rpc_link){ .state = LINK_DOWN, .transport = "none" };
}

static void await_in_vain(void *self, unsigned peer, struct rpc_link seen, uint64_t deadline)
{
	(void)self, (void)peer, (void)seen;
	now = deadline;
}

static void watch_nothing(void *self, struct event *wakeup)
{
	(void)self;
	(void)wakeup;
}

/* Of a node that is listed, alone, and has no lender in its own process. */
static uint64_t wait_of_first_read(bool has_own_lender)
{
	static const struct rpc_ops ops = { .link = never_up,
					    .watch = watch_nothing,
					    .await = await_in_vain };
	static struct counters counters;
	static uint8_t page[PAGE_BYTES];
	const struct borrower_options options = { .rpc.ops = &ops,
						  .has_own_lender = has_own_lender,
						  .name = "a",
						  .volume = "data",
						  .memory_bytes = MIB,
						  .counters = &counters,
						  .now = tell_time,
						  .sleep = pass_time };
	struct borrower *borrower;
	struct error why;
	assert_int_equal(borrower_create(&options, &borrower, &why), 0);
	assert_int_equal(borrower_set_secrets(borrower, &(struct volume_secret){ "secret", 6 }, 1),
			 0);
	borrower_set_peers(borrower, &options.name, 1);
	struct cached_file *file = borrower_attach(borrower, &(struct file_key){ .inode = 1 },
						   &(struct file_stamp){ .size = PAGE_BYTES }, 1);

	uint64_t began = now;
	struct fill fill = { .file = file, .count = 1, .pages = page };
	assert_true(borrower_share(borrower, file, "f", 1, PAGE_BYTES, true));
	fills_fetch(borrower, &(struct fill *){ &fill }, 1);
	assert_true(fill_is_due(&fill, 0));
	fill_end(borrower, &fill);
	borrower_detach(borrower, file, NULL);
	borrower_destroy(borrower);
	return now - began;
}

static void a_new_mount_waits_for_its_own_node_only_if_another_daemon_lends(void **state)
{
	(void)state;
	assert_in_range(wait_of_first_read(true), MILLISECOND, 300 * MILLISECOND);
	assert_int_equal(wait_of_first_read(false), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_new_mount_waits_for_its_own_node_only_if_another_daemon_lends),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
