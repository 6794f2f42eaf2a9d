#include "cache/policy/hit_density.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

enum {
	WATCH_POOLS = 8, /* a watch lasts this many pools' worth of ticks, on average */
	FINEST_SHIFT = 3,
	BANDS = 144, /* of age: four to each doubling, up to 2^40 ticks */
	MEMORY_TICKS_MIN = 4096,
	AVERAGE = ODDS_KINDS, /* a kind without pages, so all that it has is the common rate */
};

/* What a guess counts for against what is seen: in returns, or in pages that wait out a band. */
#define COMMON_GUESS_PAGES 16.0F
#define KIND_GUESS_RETURNS 8.0F

/* Rounded to zero, since arithmetic on ever smaller numbers turns slow. */
#define NEGLIGIBLE 1e-6F

struct watch {
	uint64_t name;
	uint64_t since : 56, kind : 7, open : 1;
};

/* What became of the watched pages of one kind while their age was in one band. */
struct band {
	float waited, returns;
	float held, offered; /* the worths that follow */
};

struct odds {
	uint64_t random;
	uint64_t watch_below; /* a request is watched if a 32-bit draw is below this */
	uint64_t reviewed;
	uint32_t pool_pages;
	unsigned bands_used;
	float returns;	   /* since the last review */
	float return_rate; /* for each tick, over the last pool's worth */

	/* The greatest age at which a page returned, in this spell and in the one before. */
	uint64_t oldest_return[2][ODDS_KINDS];
	uint64_t spell_began;

	struct band bands[ODDS_KINDS + 1][BANDS];
	struct odds_effort effort;
	struct watch watches[];
};

static unsigned band_of(uint64_t age)
{
	age >>= FINEST_SHIFT;
	if (age < 4)
		return (unsigned)age;
	unsigned shift = 61 - (unsigned)__builtin_clzll(age);
	return (unsigned)min_u64(4 * (uint64_t)shift + (age >> shift), BANDS - 1);
}

static uint64_t band_start(unsigned band)
{
	return (band < 4 ? band : (uint64_t)(4 + band % 4) << (band / 4 - 1)) << FINEST_SHIFT;
}

static uint64_t band_width(unsigned band)
{
	return band_start(band + 1) - band_start(band);
}

struct odds *odds_create(struct odds_effort effort, uint64_t seed, uint64_t now)
{
	struct odds *odds = calloc(1, sizeof(*odds) + effort.watches * sizeof(struct watch));
	if (odds) {
		odds->effort = effort;
		odds->random = seed;
		odds->reviewed = now;
		odds->watch_below = UINT32_MAX;
	}
	return odds;
}

void odds_destroy(struct odds *odds)
{
	free(odds);
}

static void book(struct band *band, uint64_t waited, bool returned)
{
	band->waited += (float)waited;
	band->returns += (float)returned;
}

/* Books the bands that a watch has left since the last review, and returns the one that it is in.
 * Booking that one early would make a kind look dead just before its loop comes round. */
static unsigned book_bands_left(struct odds *odds, const struct watch *watch, uint64_t now)
{
	unsigned band = band_of(max_u64(odds->reviewed, watch->since) - watch->since);
	for (unsigned present = band_of(now - watch->since); band < present; band++)
		book(&odds->bands[watch->kind][band], band_width(band), false);
	odds->bands_used = (unsigned)max_u64(odds->bands_used, band + 1);
	return band;
}

static struct watch *watch_for(struct odds *odds, uint64_t name)
{
	return &odds->watches[mix64(name) & (odds->effort.watches - 1)];
}

static void close_watch(struct odds *odds, struct watch *watch, uint64_t now, bool returned)
{
	if (!watch->open)
		return;
	unsigned band = book_bands_left(odds, watch, now);
	uint64_t age = now - watch->since;
	book(&odds->bands[watch->kind][band], age - band_start(band) + 1, returned);
	watch->open = 0;
	if (returned) {
		uint64_t *oldest = &odds->oldest_return[0][watch->kind];
		*oldest = max_u64(*oldest, age);
		odds->returns++;
	}
}

void odds_request(struct odds *odds, uint64_t name, unsigned kind, uint64_t now)
{
	struct watch *watch = watch_for(odds, name);
	if (watch->name == name)
		close_watch(odds, watch, now, true);
	if ((uint32_t)random_next(&odds->random) > odds->watch_below)
		return;
	/* Cutting another page's watch short skews nothing: the time that it waited still counts.
	 */
	close_watch(odds, watch, now, false);
	*watch = (struct watch){ .name = name, .since = now, .kind = kind, .open = 1 };
}

void odds_forget(struct odds *odds, uint64_t name, uint64_t now)
{
	struct watch *watch = watch_for(odds, name);
	if (watch->name == name)
		close_watch(odds, watch, now, false);
}

/* The returns for each tick waited, over all kinds. */
struct rate {
	float seen, likely;
};

/* Where little has been seen, the guess is that
 * the rate goes on from the band before, falling with age, which by itself gives LRU. */
static void estimate_common_rates(const struct odds *odds, unsigned bands, const float *unbooked,
				  struct rate *rates)
{
	float guess = 1.0F / (float)band_start(1);
	for (unsigned band = 0; band < bands; band++) {
		float waited = 1, returns = 0;
		for (unsigned kind = 0; kind < ODDS_KINDS; kind++) {
			waited += odds->bands[kind][band].waited;
			returns += odds->bands[kind][band].returns;
		}
		float weight = fminf(1 / guess, COMMON_GUESS_PAGES * (float)band_width(band));
		float likely = (returns + weight * guess) / (waited + unbooked[band] + weight);
		likely = fmaxf(likely, 1e-4F / (float)band_start(band + 1));
		rates[band] = (struct rate){ returns / waited, likely };
		guess = likely * (float)band_start(band + 1) / (float)band_start(band + 2);
	}
}

/* For a page that enters a band: the chance that it returns within it, and its time there. */
struct outlook {
	float chance, ticks;
};

/* A kind's rate is the common one times a factor, guessed to lie between 1 and that of the band
 * before. */
static void estimate_outlooks(const struct band *seen, unsigned bands, const struct rate *common,
			      struct outlook *outlooks)
{
	float factor = 1;
	for (unsigned band = 0; band < bands; band++) {
		factor = (seen[band].returns + KIND_GUESS_RETURNS * powf(factor, 0.6F)) /
			 (seen[band].waited * common[band].seen + KIND_GUESS_RETURNS);
		float rate = common[band].likely * factor;
		float chance = -expm1f(-rate * (float)band_width(band));
		outlooks[band] = (struct outlook){ chance, chance / rate };
	}
}

/* The best ratio of hits to time, over every band in which a page now in `first` could be given
 * up. It leaves in `ratios` the ratio for each. */
static float best_ratio(const struct outlook *outlooks, unsigned first, unsigned bands,
			float *ratios)
{
	float waiting = 1, hits = 0, ticks = 0, best = 0;
	for (unsigned band = first; band < bands; band++) {
		hits += waiting * outlooks[band].chance;
		ticks += waiting * outlooks[band].ticks;
		waiting *= 1 - outlooks[band].chance;
		if (waiting < NEGLIGIBLE)
			waiting = 0;
		ratios[band] = hits / ticks;
		best = ratios[band] > best ? ratios[band] : best;
	}
	return best;
}

static void appraise_kind(struct band *seen, unsigned bands, const struct rate *common)
{
	struct outlook outlooks[BANDS];
	float ratios[BANDS];
	estimate_outlooks(seen, bands, common, outlooks);
	for (unsigned band = bands; band-- > 0;)
		seen[band].held = best_ratio(outlooks, band, bands, ratios);
	float best = 0;
	for (unsigned band = bands; band-- > 0;) {
		best = ratios[band] > best ? ratios[band] : best;
		seen[band].offered = best;
	}
}

/* How much of what is known still holds. When returns dry up, the workload has changed. */
static float review_trust(struct odds *odds, uint64_t elapsed)
{
	float expected = odds->return_rate * (float)elapsed;
	float trust = fminf(1, (3 * odds->returns + 4) / (expected + 1));
	odds->return_rate += (odds->returns - expected) / (float)(elapsed + odds->pool_pages);
	if (odds->return_rate < NEGLIGIBLE)
		odds->return_rate = 0;
	odds->returns = 0;
	return trust;
}

static void fade(struct odds *odds, uint64_t elapsed)
{
	float trust = review_trust(odds, elapsed);
	for (unsigned band = 0; band < odds->bands_used; band++) {
		/* Old ages are seen rarely, so what is known of them must last longer. */
		uint64_t memory =
			max_u64(4 * max_u64(odds->pool_pages, band_start(band)), MEMORY_TICKS_MIN);
		float kept = trust * (float)memory / (float)(memory + elapsed);
		for (unsigned kind = 0; kind < ODDS_KINDS; kind++) {
			struct band *seen = &odds->bands[kind][band];
			seen->waited = seen->waited < NEGLIGIBLE ? 0 : seen->waited * kept;
			seen->returns = seen->returns < NEGLIGIBLE ? 0 : seen->returns * kept;
		}
	}
}

void odds_advance(struct odds *odds, uint64_t now, uint32_t pool_pages)
{
	uint64_t elapsed = now - odds->reviewed;
	uint64_t pause = clamp_u64(now / 16, odds->effort.first_pause, odds->effort.pause);
	if (elapsed < max_u64(pool_pages / 16, pause))
		return;
	float unbooked[BANDS] = { 0 };
	const struct watch *end = odds->watches + odds->effort.watches;
	for (const struct watch *watch = odds->watches; watch < end; watch++) {
		if (!watch->open)
			continue;
		unsigned band = book_bands_left(odds, watch, now);
		unbooked[band] += (float)(now - watch->since - band_start(band));
	}
	odds->reviewed = now;
	odds->pool_pages = pool_pages;
	odds->watch_below =
		((uint64_t)odds->effort.watches << 32) / (WATCH_POOLS * max_u64(pool_pages, 1));

	/* Pages go on ageing until the next review. Past these bands they are worth nothing. */
	unsigned bands = (unsigned)min_u64(odds->bands_used + 4, BANDS);
	struct rate common[BANDS];
	estimate_common_rates(odds, bands, unbooked, common);
	for (unsigned kind = 0; kind <= AVERAGE; kind++)
		appraise_kind(odds->bands[kind], bands, common);
	fade(odds, elapsed);

	if (now - odds->spell_began >= pool_pages) {
		odds->spell_began = now;
		memcpy(odds->oldest_return[1], odds->oldest_return[0],
		       sizeof(odds->oldest_return[0]));
		memset(odds->oldest_return[0], 0, sizeof(odds->oldest_return[0]));
	}
}

float odds_of_held(const struct odds *odds, unsigned kind, uint64_t age)
{
	return odds->bands[kind][band_of(age)].held;
}

float odds_of_offered(const struct odds *odds, unsigned kind, uint64_t stay)
{
	return odds->bands[kind][band_of(stay)].offered;
}

bool odds_favour_age(const struct odds *odds, uint64_t age)
{
	float fresh = odds_of_offered(odds, AVERAGE, min_u64(age, odds->pool_pages));
	return odds_of_held(odds, AVERAGE, age) > 1.2F * fresh;
}

uint64_t odds_reach(const struct odds *odds, unsigned kinds)
{
	uint64_t age = 0;
	for (unsigned kind = 0; kind < ODDS_KINDS; kind++)
		if (kinds & 1U << kind)
			age = max_u64(age, max_u64(odds->oldest_return[0][kind],
						   odds->oldest_return[1][kind]));
	return max_u64(2 * age, odds->pool_pages);
}
