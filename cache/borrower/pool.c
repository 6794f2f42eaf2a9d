#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "cache/borrower/private/private.h"
#include "cache/borrower/volume/volume.h"

struct pool_outlook pool_outlook(struct borrower *borrower, struct job job)
{
	const char *volume = borrower->options.volume;
	if (!volume || !*volume)
		return private_outlook(borrower, job);

	/* First, since its requests show which lenders no longer answer. */
	struct volume_room homes = volume_room(borrower);
	struct pool_outlook outlook = private_outlook(borrower, job);
	outlook.room = homes.free_pages;
	outlook.reach = homes.capacity_pages;
	outlook.lenders = outlook.lenders ?: outlook.reach != 0;
	outlook.unasked = 0;
	outlook.shared = true;
	return outlook;
}

bool pool_peer_name(struct borrower *borrower, unsigned peer_id, char *out, size_t size)
{
	pthread_mutex_lock(&borrower->lock);
	bool known = peer_id < borrower->peers.count;
	if (known)
		snprintf(out, size, "%s",
			 peer_id == borrower->peers.own ? borrower->options.name
							: borrower->peers.at[peer_id].name);
	pthread_mutex_unlock(&borrower->lock);
	return known;
}

/* Which of the fill's pages their home has; else why it cannot say. */
static int ask_home(struct borrower *borrower, const struct fill *fill, uint64_t *pooled)
{
	uint16_t peer_ids[EXTENT_PAGES];
	struct pool_count found = { 0 };
	memset(peer_ids, 0xff, sizeof(peer_ids));
	if (volume_survey(borrower, fill->file, fill->first, fill->count, SURVEY_COUNT, &found,
			  peer_ids))
		return -EAGAIN; /* the file has just changed */
	for (unsigned i = 0; i < fill->count; i++)
		*pooled |= (uint64_t)(peer_ids[i] != NO_PEER) << i;
	return found.unanswered ? -ENOTCONN : 0;
}

/* An ordinary load, so that nodes that warm the same file at once share its leases. */
static int warm_shared(struct borrower *borrower, struct fill *fill, struct pool_warming *warming)
{
	const struct counters *counters = borrower->options.counters;
	const struct fill whole = *fill;
	warming->refusal = ask_home(borrower, fill, &warming->found);
	uint64_t missing = low_bits(fill->count) & ~warming->found;
	if (warming->refusal || !missing)
		return 0;

	uint64_t declined = counter_read(counters, COUNTER_puts_declined);
	fill->first += first_bit(missing);
	fill->count = bits_end(missing) - first_bit(missing);
	int err = fill_load(borrower, fill);
	if (!err)
		borrower_tally(borrower, COUNTER_warm_backing, volume_insist(fill));
	fill_publish(borrower, fill);
	if (err)
		return err;
	warming->refusal = ask_home(borrower, &whole, &warming->loaded);
	warming->loaded &= missing;
	if (!warming->refusal && warming->loaded != missing)
		warming->refusal = counter_read(counters, COUNTER_puts_declined) != declined
					   ? -ENOSPC
					   : -EAGAIN;
	return 0;
}

bool pool_accepts(struct borrower *borrower, const struct cached_file *file)
{
	pthread_mutex_lock(&borrower->lock);
	bool pooled = file && class_is_pooled(borrower, file->class);
	pthread_mutex_unlock(&borrower->lock);
	return pooled;
}

int pool_warm(struct borrower *borrower, struct fill *fill, struct pool_warming *warming)
{
	assert(fill->count <= EXTENT_PAGES);
	bool shared = file_is_in_volume(fill->file);

	int err = 0;
	if (fill->first + fill->count > INDEX_LIMIT)
		warming->refusal = -EPERM;
	else
		err = (shared ? warm_shared : private_warm)(borrower, fill, warming);
	fill_end(borrower, fill);
	borrower_tally(borrower, COUNTER_warm_loaded, bits_set(warming->loaded));
	return err;
}

struct pool_count pool_locate(struct borrower *borrower, struct cached_file *file, uint64_t first,
			      unsigned count, uint16_t *peer_ids)
{
	struct pool_count found = { 0 };
	memset(peer_ids, 0xff, count * sizeof(*peer_ids));
	if (volume_survey(borrower, file, first, count, SURVEY_COUNT, &found, peer_ids) && file)
		found.pages = private_locate(borrower, file, first, count, peer_ids);
	return found;
}

/* A volume's file has private pages too, from before its stamp settled. */
struct pool_count pool_evict(struct borrower *borrower, struct cached_file *file, uint64_t first,
			     unsigned count)
{
	struct pool_count dropped = { 0 };
	volume_survey(borrower, file, first, count, SURVEY_DROP, &dropped, NULL);
	if (file)
		dropped.pages += private_evict(borrower, file, first, count);
	borrower_tally(borrower, COUNTER_warm_evicted, dropped.pages);
	return dropped;
}

bool pool_time_hit(struct borrower *borrower, struct cached_file *file, uint64_t page,
		   struct hit_timing *out)
{
	const struct counters *counters = borrower->options.counters;
	if (!pool_locate(borrower, file, page, 1, &out->peer_id).pages)
		return false;

	_Alignas(uint64_t) uint8_t bytes[PAGE_BYTES];
	struct fill fill = { .file = file, .first = page, .count = 1, .pages = bytes };
	uint64_t one_sided = counter_read(counters, COUNTER_gets_one_sided), began = clock_now();
	fills_fetch(borrower, &(struct fill *){ &fill }, 1);
	fill_end(borrower, &fill);
	out->fetch_ns = clock_now() - began;
	out->one_sided = counter_read(counters, COUNTER_gets_one_sided) > one_sided;
	if (!fill.hit[0] || peer_time_trip(borrower, out->peer_id, SECOND, &out->trip_ns))
		return false;

	struct seal *seal = borrower->private->seal;
	uint64_t hash = seal_hash(seal, bytes);
	struct page_seal page_seal;
	bool sound = seal_page(seal, 1, hash, bytes, bytes, &page_seal);
	began = clock_now();
	sound = sound && seal_open(seal, 1, hash, &page_seal, bytes);
	out->open_ns = clock_now() - began;
	return sound;
}
