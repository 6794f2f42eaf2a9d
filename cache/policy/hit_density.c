#include "cache/policy/hit_density.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "cache/policy/log_bucket.h"
#include "cache/policy/run_hash.h"

enum {
	SAMPLE_POOLS = 8, /* a sample lasts this many pools' worth of ticks, on average */
	FINEST_SHIFT = 3,
	BAND_BITS = 2,
	BANDS = 144, /* of age: four to each doubling, up to 2^40 ticks */
	MEMORY_TICKS_MIN = 4096,
	AVERAGE =
		HIT_DENSITY_KINDS, /* a kind without pages, so all that it has is the common rate */
};

/* What a guess counts for against what is seen: in returns, or in pages that wait out a band. */
#define COMMON_GUESS_PAGES 16.0F
#define KIND_GUESS_RETURNS 8.0F

/* Rounded to zero, since arithmetic on ever smaller numbers turns slow. */
#define NEGLIGIBLE 1e-6F

struct density_sample {
	uint64_t name;
	uint64_t since : 56, kind : 7, open : 1;
};

/* What became of the sampled pages of one kind while their age was in one band. */
struct age_band {
	float waited, returns;
	float held, offered; /* the worths that follow */
};

struct hit_density {
	uint64_t random;
	uint64_t sample_below; /* a request is sampled if a 32-bit draw is below this */
	uint64_t reviewed;
	uint32_t pool_pages;
	unsigned bands_used;
	float returns;	   /* since the last review */
	float return_rate; /* for each tick, over the last pool's worth */

	/* The greatest age at which a page returned, in this period and in the one before. */
	uint64_t oldest_return[2][HIT_DENSITY_KINDS];
	uint64_t period_began;

	struct age_band bands[HIT_DENSITY_KINDS + 1][BANDS];
	struct hit_density_config config;
	struct density_sample samples[];
};

static unsigned band_of(uint64_t age)
{
	return (unsigned)min_u64(log_bucket(age >> FINEST_SHIFT, BAND_BITS), BANDS - 1);
}

static uint64_t band_start(unsigned band)
{
	return log_bucket_start(band, BAND_BITS) << FINEST_SHIFT;
}

static uint64_t band_width(unsigned band)
{
	return band_start(band + 1) - band_start(band);
}

struct hit_density *hit_density_create(struct hit_density_config config, uint64_t seed,
				       uint64_t now)
{
	struct hit_density *density =
		calloc(1, sizeof(*density) + config.samples * sizeof(struct density_sample));
	if (density) {
		density->config = config;
		density->random = seed;
		density->reviewed = now;
		density->sample_below = UINT32_MAX;
	}
	return density;
}

void hit_density_destroy(struct hit_density *density)
{
	free(density);
}

static void book(struct age_band *band, uint64_t waited, bool returned)
{
	band->waited += (float)waited;
	band->returns += (float)returned;
}

/* Books the bands that a sample has left since the last review, and returns the one that it is in.
 * Booking that one early would make a kind look dead just before its loop comes round. */
static unsigned book_bands_left(struct hit_density *density, const struct density_sample *sample,
				uint64_t now)
{
	unsigned band = band_of(max_u64(density->reviewed, sample->since) - sample->since);
	for (unsigned present = band_of(now - sample->since); band < present; band++)
		book(&density->bands[sample->kind][band], band_width(band), false);
	density->bands_used = (unsigned)max_u64(density->bands_used, band + 1);
	return band;
}

static struct density_sample *sample_for(struct hit_density *density, uint64_t name)
{
	return &density->samples[run_hash(name, density->config.samples)];
}

static void close_sample(struct hit_density *density, struct density_sample *sample, uint64_t now,
			 bool returned)
{
	if (!sample->open)
		return;
	unsigned band = book_bands_left(density, sample, now);
	uint64_t age = now - sample->since;
	book(&density->bands[sample->kind][band], age - band_start(band) + 1, returned);
	sample->open = 0;
	if (returned) {
		uint64_t *oldest = &density->oldest_return[0][sample->kind];
		*oldest = max_u64(*oldest, age);
		density->returns++;
	}
}

void hit_density_request(struct hit_density *density, uint64_t name, unsigned kind, uint64_t now)
{
	struct density_sample *sample = sample_for(density, name);
	if (sample->name == name)
		close_sample(density, sample, now, true);
	if ((uint32_t)random_next(&density->random) > density->sample_below)
		return;
	/* Cutting another sample short skews nothing: the time that it waited still counts. */
	close_sample(density, sample, now, false);
	*sample = (struct density_sample){ .name = name, .since = now, .kind = kind, .open = 1 };
}

void hit_density_forget(struct hit_density *density, uint64_t name, uint64_t now)
{
	struct density_sample *sample = sample_for(density, name);
	if (sample->name == name)
		close_sample(density, sample, now, false);
}

/* The returns for each tick waited, over all kinds. */
struct return_rate {
	float seen, likely;
};

/* Where little has been seen, the guess is that the rate goes on from the band before, falling with
 * age, which by itself gives LRU. */
static void estimate_common_rates(const struct hit_density *density, unsigned bands,
				  const float *unbooked, struct return_rate *rates)
{
	float guess = 1.0F / (float)band_start(1);
	for (unsigned band = 0; band < bands; band++) {
		float waited = 1, returns = 0;
		for (unsigned kind = 0; kind < HIT_DENSITY_KINDS; kind++) {
			waited += density->bands[kind][band].waited;
			returns += density->bands[kind][band].returns;
		}
		float weight = fminf(1 / guess, COMMON_GUESS_PAGES * (float)band_width(band));
		float likely = (returns + weight * guess) / (waited + unbooked[band] + weight);
		likely = fmaxf(likely, 1e-4F / (float)band_start(band + 1));
		rates[band] = (struct return_rate){ returns / waited, likely };
		guess = likely * (float)band_start(band + 1) / (float)band_start(band + 2);
	}
}

/* For a page that enters a band: the chance that it returns within it, and its time there. */
struct band_estimate {
	float chance, ticks;
};

/* A kind's rate is the common one times a factor, guessed to lie between 1 and that of the band
 * before. */
static void estimate_bands(const struct age_band *seen, unsigned bands,
			   const struct return_rate *common, struct band_estimate *estimates)
{
	float factor = 1;
	for (unsigned band = 0; band < bands; band++) {
		factor = (seen[band].returns + KIND_GUESS_RETURNS * powf(factor, 0.6F)) /
			 (seen[band].waited * common[band].seen + KIND_GUESS_RETURNS);
		float rate = common[band].likely * factor;
		float chance = -expm1f(-rate * (float)band_width(band));
		estimates[band] = (struct band_estimate){ chance, chance / rate };
	}
}

/* The best ratio of hits to time, over every band in which a page now in `first` could be given
 * up. It leaves in `ratios` the ratio for each. */
static float best_ratio(const struct band_estimate *estimates, unsigned first, unsigned bands,
			float *ratios)
{
	float waiting = 1, hits = 0, ticks = 0, best = 0;
	for (unsigned band = first; band < bands; band++) {
		hits += waiting * estimates[band].chance;
		ticks += waiting * estimates[band].ticks;
		waiting *= 1 - estimates[band].chance;
		if (waiting < NEGLIGIBLE)
			waiting = 0;
		ratios[band] = hits / ticks;
		best = ratios[band] > best ? ratios[band] : best;
	}
	return best;
}

static void appraise_kind(struct age_band *seen, unsigned bands, const struct return_rate *common)
{
	struct band_estimate estimates[BANDS];
	float ratios[BANDS];
	estimate_bands(seen, bands, common, estimates);
	for (unsigned band = bands; band-- > 0;)
		seen[band].held = best_ratio(estimates, band, bands, ratios);
	float best = 0;
	for (unsigned band = bands; band-- > 0;) {
		best = ratios[band] > best ? ratios[band] : best;
		seen[band].offered = best;
	}
}

/* How much of what is known still holds. When returns dry up, the workload has changed. */
static float review_trust(struct hit_density *density, uint64_t elapsed)
{
	float expected = density->return_rate * (float)elapsed;
	float trust = fminf(1, (3 * density->returns + 4) / (expected + 1));
	density->return_rate +=
		(density->returns - expected) / (float)(elapsed + density->pool_pages);
	if (density->return_rate < NEGLIGIBLE)
		density->return_rate = 0;
	density->returns = 0;
	return trust;
}

static void fade(struct hit_density *density, uint64_t elapsed)
{
	float trust = review_trust(density, elapsed);
	for (unsigned band = 0; band < density->bands_used; band++) {
		/* Old ages are seen rarely, so what is known of them must last longer. */
		uint64_t memory = max_u64(4 * max_u64(density->pool_pages, band_start(band)),
					  MEMORY_TICKS_MIN);
		float kept = trust * (float)memory / (float)(memory + elapsed);
		for (unsigned kind = 0; kind < HIT_DENSITY_KINDS; kind++) {
			struct age_band *seen = &density->bands[kind][band];
			seen->waited = seen->waited < NEGLIGIBLE ? 0 : seen->waited * kept;
			seen->returns = seen->returns < NEGLIGIBLE ? 0 : seen->returns * kept;
		}
	}
}

void hit_density_advance(struct hit_density *density, uint64_t now, uint32_t pool_pages)
{
	uint64_t elapsed = now - density->reviewed;
	uint64_t pause = clamp_u64(now / 16, density->config.first_pause, density->config.pause);
	if (elapsed < max_u64(pool_pages / 16, pause))
		return;
	float unbooked[BANDS] = { 0 };
	const struct density_sample *end = density->samples + density->config.samples;
	for (const struct density_sample *sample = density->samples; sample < end; sample++) {
		if (!sample->open)
			continue;
		unsigned band = book_bands_left(density, sample, now);
		unbooked[band] += (float)(now - sample->since - band_start(band));
	}
	density->reviewed = now;
	density->pool_pages = pool_pages;
	density->sample_below =
		((uint64_t)density->config.samples << 32) / (SAMPLE_POOLS * max_u64(pool_pages, 1));

	/* Pages go on ageing until the next review. Past these bands they are worth nothing. */
	unsigned bands = (unsigned)min_u64(density->bands_used + 4, BANDS);
	struct return_rate common[BANDS];
	estimate_common_rates(density, bands, unbooked, common);
	for (unsigned kind = 0; kind <= AVERAGE; kind++)
		appraise_kind(density->bands[kind], bands, common);
	fade(density, elapsed);

	if (now - density->period_began >= pool_pages) {
		density->period_began = now;
		memcpy(density->oldest_return[1], density->oldest_return[0],
		       sizeof(density->oldest_return[0]));
		memset(density->oldest_return[0], 0, sizeof(density->oldest_return[0]));
	}
}

float hit_density_of_held(const struct hit_density *density, unsigned kind, uint64_t age)
{
	return density->bands[kind][band_of(age)].held;
}

float hit_density_of_offered(const struct hit_density *density, unsigned kind, uint64_t stay)
{
	return density->bands[kind][band_of(stay)].offered;
}

bool hit_density_favour_age(const struct hit_density *density, uint64_t age)
{
	float fresh = hit_density_of_offered(density, AVERAGE, min_u64(age, density->pool_pages));
	return hit_density_of_held(density, AVERAGE, age) > 1.2F * fresh;
}

uint64_t hit_density_reach(const struct hit_density *density, unsigned kinds)
{
	uint64_t age = 0;
	for (unsigned kind = 0; kind < HIT_DENSITY_KINDS; kind++)
		if (kinds & 1U << kind)
			age = max_u64(age, max_u64(density->oldest_return[0][kind],
						   density->oldest_return[1][kind]));
	return max_u64(2 * age, density->pool_pages);
}

bool hit_density_reaches(const struct hit_density *density, unsigned kinds, uint64_t age)
{
	return age <= density->pool_pages || age <= hit_density_reach(density, kinds);
}
