/* The pure parts of shared volumes: rendezvous hashing, leases, hot extents and seals. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "cache/borrower/volume/seal.h"
#include "cache/policy/hot_extents.h"
#include "cache/policy/lease.h"
#include "cache/policy/rendezvous.h"

enum { EXTENTS = 20000 };

/* ---- Rendezvous hashing ---- */

static uint64_t id_of(unsigned node)
{
	char name[16];
	snprintf(name, sizeof(name), "node%u", node);
	return rendezvous_id(name);
}

static uint64_t weight_of(unsigned node)
{
	return 1000ULL << node % 3;
}

static struct rendezvous *make_table(unsigned nodes, bool backwards)
{
	struct rendezvous *table = calloc(1, sizeof(*table));
	assert_int_equal(rendezvous_grow(table, nodes), 0);
	for (unsigned node = 0; node < nodes; node++)
		rendezvous_set(table, backwards ? nodes - 1 - node : node, id_of(node),
			       weight_of(node));
	return table;
}

static void free_table(struct rendezvous *table)
{
	rendezvous_destroy(table);
	free(table);
}

static void homes_get_extents_by_their_weights_in_any_order(void **state)
{
	(void)state;
	struct rendezvous *table = make_table(12, false), *mirror = make_table(12, true);
	unsigned homed[12] = { 0 };
	for (uint64_t extent = 1; extent <= EXTENTS; extent++) {
		const struct rendezvous_ranking *ours = rendezvous_rank(table, extent);
		const struct rendezvous_ranking *theirs = rendezvous_rank(mirror, extent);
		assert_int_equal(ours->count, RENDEZVOUS_RANKS);
		for (unsigned rank = 0; rank < RENDEZVOUS_RANKS; rank++)
			assert_int_equal(ours->peer_ids[rank], 11 - theirs->peer_ids[rank]);
		homed[ours->peer_ids[0]]++;
	}
	for (unsigned node = 0; node < 12; node++) {
		uint64_t share = EXTENTS * weight_of(node) / 28000;
		assert_in_range(homed[node], share * 85 / 100, share * 115 / 100);
	}
	free_table(table);
	free_table(mirror);
}

static void only_a_lost_homes_extents_move_and_to_their_second_rank(void **state)
{
	(void)state;
	struct rendezvous *table = make_table(100, false);
	for (uint64_t extent = 1; extent <= 2000; extent++) {
		struct rendezvous_ranking before = *rendezvous_rank(table, extent);
		rendezvous_set(table, 5, id_of(5), 0);
		assert_int_equal(rendezvous_rank(table, extent)->peer_ids[0],
				 before.peer_ids[before.peer_ids[0] == 5]);
		rendezvous_set(table, 5, id_of(5), weight_of(5));
	}
	free_table(table);
}

static void asking_only_the_winners_finds_the_true_home(void **state)
{
	(void)state;
	struct rendezvous *truth = make_table(1000, false), *table = make_table(1000, false);
	unsigned asked = 0;
	for (unsigned node = 0; node < 1000; node++)
		rendezvous_set(table, node, id_of(node), RENDEZVOUS_UNKNOWN);
	for (uint64_t extent = 1; extent <= 50; extent++) {
		unsigned home;
		for (; table->members[home = rendezvous_rank(table, extent)->peer_ids[0]].weight ==
		       RENDEZVOUS_UNKNOWN;
		     asked++)
			rendezvous_set(table, home, id_of(home), weight_of(home));
		assert_int_equal(home, rendezvous_rank(truth, extent)->peer_ids[0]);
	}
	assert_in_range(asked, 45, 125);
	free_table(truth);
	free_table(table);
}

static void a_ranking_is_remembered_only_if_its_view_is_still_true(void **state)
{
	(void)state;
	struct rendezvous *table = make_table(100, false);
	const struct rendezvous_ranking first = rendezvous_rank_in(rendezvous_view(table), 1);
	const struct rendezvous_ranking second = rendezvous_rank_in(rendezvous_view(table), 2);
	assert_false(rendezvous_remembers(table, 1));
	rendezvous_remember(table, first);
	assert_true(rendezvous_remembers(table, 1));

	rendezvous_set(table, second.peer_ids[0], id_of(second.peer_ids[0]), 0);
	rendezvous_rank(table, 2)->spread = 3;
	rendezvous_remember(table, second);
	assert_true(rendezvous_remembers(table, 2));
	assert_int_equal(rendezvous_rank(table, 2)->peer_ids[0], second.peer_ids[1]);
	rendezvous_remember(table, rendezvous_rank_in(rendezvous_view(table), 2));
	assert_int_equal(rendezvous_rank(table, 2)->spread, 3);
	free_table(table);
}

static void members_with_no_weight_are_no_home(void **state)
{
	(void)state;
	struct rendezvous *table = make_table(1, false);
	assert_int_equal(rendezvous_rank(table, 1)->count, 1);
	rendezvous_set(table, 0, id_of(0), 0);
	assert_int_equal(table->homes, 0);
	assert_int_equal(rendezvous_rank(table, 1)->count, 0);
	free_table(table);
}

/* ---- Leases ---- */

#define assert_answer(answer, granted_, busy_) \
	do { \
		struct lease_answer given = (answer); \
		assert_int_equal(given.granted, granted_); \
		assert_int_equal(given.busy, busy_); \
	} while (0)

static void each_page_has_one_holder_until_its_time_is_up(void **state)
{
	(void)state;
	struct leases leases;
	assert_int_equal(leases_init(&leases), 0);
	assert_answer(leases_ask(&leases, 7, 0x0f, 1, 100, 0), 0x0f, 0);
	assert_false(leases_awaited(&leases, 7, 0xff));
	assert_answer(leases_ask(&leases, 7, 0x3c, 2, 200, 99), 0x30, 0x0c);
	assert_true(leases_awaited(&leases, 7, 0x04));
	assert_answer(leases_ask(&leases, 8, 0x3c, 2, 200, 99), 0x3c, 0);
	assert_answer(leases_ask(&leases, 7, 0x3f, 3, 300, 100), 0x0f, 0x30);
	leases_destroy(&leases);
}

static void only_its_holder_hands_a_lease_back(void **state)
{
	(void)state;
	struct leases leases;
	assert_int_equal(leases_init(&leases), 0);
	leases_ask(&leases, 7, 0x7, 1, 100, 0);
	leases_end(&leases, 7, 0x1, 2);
	leases_end(&leases, 7, 0x2, 1);
	leases_end(&leases, 7, 0x4, LEASE_ANYONE);
	assert_answer(leases_ask(&leases, 7, 0x7, 3, 100, 0), 0x6, 0x1);
	leases_end(&leases, 7, 0x7, LEASE_ANYONE);
	assert_int_equal(leases.by_extent.count, 0);
	leases_destroy(&leases);
}

static void no_one_waits_for_a_page_that_was_not_kept(void **state)
{
	(void)state;
	struct leases leases;
	assert_int_equal(leases_init(&leases), 0);
	leases_ask(&leases, 7, 0x3, 1, 100, 0);
	leases_suspend(&leases, 7, 0x1, 50, 10);
	assert_answer(leases_ask(&leases, 7, 0x3, 2, 100, 49), 0, 0x2);
	assert_answer(leases_ask(&leases, 7, 0x3, 2, 100, 50), 0x1, 0x2);
	leases_destroy(&leases);
}

static void leases_are_bounded_and_old_ones_go(void **state)
{
	(void)state;
	struct leases leases;
	assert_int_equal(leases_init(&leases), 0);
	for (uint64_t extent = 0; extent < 2 * (uint64_t)LEASES_MAX; extent++)
		assert_answer(leases_ask(&leases, extent, 1, 1, 100, 0), 1, 0);
	assert_int_equal(leases.by_extent.count, LEASES_MAX);
	leases_ask(&leases, 0, 1, 1, 200, 100);
	assert_int_equal(leases.by_extent.count, 1);
	leases_destroy(&leases);
}

/* ---- Hot extents ---- */

static void only_many_readers_of_the_same_pages_make_an_extent_hot(void **state)
{
	(void)state;
	static struct hot_extents hot;
	unsigned copies = 0;
	for (unsigned i = 0; i < 64; i++) {
		assert_int_equal(hot_extents_note(&hot, 1, UINT64_MAX, 5, 0), 1);
		assert_int_equal(hot_extents_note(&hot, 2, 1ULL << i, i, 0), 1);
		copies = hot_extents_note(&hot, 3, UINT64_MAX, i, 0);
	}
	assert_int_equal(copies, 1 + 64 / HITS_PER_COPY);
	assert_int_equal(hot_extents_note(&hot, 3, UINT64_MAX, 0, HOT_FOR - 1), copies);
	assert_int_equal(hot_extents_note(&hot, 3, UINT64_MAX, 0, HOT_FOR), 1);
}

static void any_two_readers_make_a_crowd(void **state)
{
	(void)state;
	static struct hot_extents hot;
	unsigned crowds = 0;
	for (uint64_t other = 2; other < 1000; other++) {
		uint64_t now = other * 2 * HOT_FOR;
		for (uint64_t extent = 1; extent <= 8; extent++) {
			hot_extents_note(&hot, extent, 1, mix64(1), now);
			hot_extents_note(&hot, extent, 1, mix64(other), now);
		}
		crowds += hot_extents_readers(&hot, now) == 2;
		assert_int_equal(hot_extents_readers(&hot, now + 2 * HOT_FOR), 0);
	}
	assert_true(crowds >= 995);
}

/* ---- Tags ---- */

static const struct volume_secret secrets[] = { { "old secret", 10 }, { "new secret", 10 } };
static const struct shared_file file = { .digest = { 1 } };

struct sealed {
	uint64_t salt;
	struct page_seal seal;
	uint8_t page[PAGE_BYTES];
};

static struct volume_seal *make_keyring(bool encrypt, unsigned first, unsigned count)
{
	struct volume_seal *keyring = volume_seal_create(encrypt, 0);
	assert_int_equal(volume_seal_set_secrets(keyring, secrets + first, count), 0);
	return keyring;
}

static struct sealed seal(struct volume_seal *keyring)
{
	uint8_t page[PAGE_BYTES];
	memset(page, 'p', sizeof(page));
	struct sealed sealed;
	sealed.salt = volume_seal_page(keyring, &file, 7, page, sealed.page, &sealed.seal);
	assert_int_not_equal(sealed.salt, 0);
	return sealed;
}

static bool opens_as(struct volume_seal *keyring, const struct sealed *sealed,
		     const struct shared_file *name, uint64_t index)
{
	uint8_t page[PAGE_BYTES];
	memcpy(page, sealed->page, PAGE_BYTES);
	bool opened = volume_seal_open(keyring, name, index, sealed->salt, &sealed->seal, page);
	assert_true(!opened || (page[0] == 'p' && !memcmp(page, page + 1, PAGE_BYTES - 1)));
	return opened;
}

static bool opens(struct volume_seal *keyring, const struct sealed *sealed)
{
	return opens_as(keyring, sealed, &file, 7);
}

static void a_tag_proves_the_name_and_every_byte_with_or_without_encryption(void **state)
{
	(void)state;
	for (int encrypt = 0; encrypt < 2; encrypt++) {
		struct volume_seal *writer = make_keyring(encrypt, 0, 1);
		struct volume_seal *reader = make_keyring(!encrypt, 0, 1);
		struct sealed sealed = seal(writer);
		assert_int_equal(memcmp(sealed.page, "pppppppppppppppp", 16) != 0, encrypt);
		for (size_t at = 0; at < sizeof(sealed); at += at < 40 || at > 4100 ? 1 : 13) {
			assert_true(opens(reader, &sealed));
			((uint8_t *)&sealed)[at] ^= 1;
			assert_false(opens(reader, &sealed));
			((uint8_t *)&sealed)[at] ^= 1;
		}
		struct shared_file other = file;
		other.digest[sizeof(other.digest) - 1] ^= 1;
		assert_false(opens_as(reader, &sealed, &other, 7));
		assert_false(opens_as(reader, &sealed, &file, 8));
		volume_seal_destroy(writer);
		volume_seal_destroy(reader);
	}
}

static void each_start_has_its_own_salt_and_each_page_its_own_nonce(void **state)
{
	(void)state;
	struct volume_seal *one = make_keyring(true, 0, 1), *other = make_keyring(true, 0, 1);
	struct sealed first = seal(one), second = seal(one), third = seal(other);
	assert_int_not_equal(first.seal.nonce, second.seal.nonce);
	assert_int_not_equal(first.salt, third.salt);
	for (int generation = 0; generation < 2; generation++) {
		assert_true(opens(one, &third));
		assert_true(opens(one, &first));
	}
	volume_seal_destroy(one);
	volume_seal_destroy(other);
}

static void a_secret_opens_pages_for_just_as_long_as_it_is_listed(void **state)
{
	(void)state;
	struct volume_seal *changing = make_keyring(true, 0, 1),
			   *changed = make_keyring(true, 1, 1);
	struct sealed old = seal(changing), new = seal(changed);
	assert_false(opens(changing, &new));
	assert_int_equal(volume_seal_set_secrets(changing, secrets, 2), 0);
	assert_true(opens(changing, &new));
	assert_true(opens(changing, &old));
	assert_int_equal(volume_seal_set_secrets(changing, secrets + 1, 1), 0);
	assert_false(opens(changing, &old));
	new = seal(changing);
	assert_true(opens(changed, &new));
	volume_seal_destroy(changing);
	volume_seal_destroy(changed);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(homes_get_extents_by_their_weights_in_any_order),
		cmocka_unit_test(only_a_lost_homes_extents_move_and_to_their_second_rank),
		cmocka_unit_test(asking_only_the_winners_finds_the_true_home),
		cmocka_unit_test(a_ranking_is_remembered_only_if_its_view_is_still_true),
		cmocka_unit_test(members_with_no_weight_are_no_home),
		cmocka_unit_test(each_page_has_one_holder_until_its_time_is_up),
		cmocka_unit_test(only_its_holder_hands_a_lease_back),
		cmocka_unit_test(no_one_waits_for_a_page_that_was_not_kept),
		cmocka_unit_test(leases_are_bounded_and_old_ones_go),
		cmocka_unit_test(only_many_readers_of_the_same_pages_make_an_extent_hot),
		cmocka_unit_test(any_two_readers_make_a_crowd),
		cmocka_unit_test(a_tag_proves_the_name_and_every_byte_with_or_without_encryption),
		cmocka_unit_test(each_start_has_its_own_salt_and_each_page_its_own_nonce),
		cmocka_unit_test(a_secret_opens_pages_for_just_as_long_as_it_is_listed),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
