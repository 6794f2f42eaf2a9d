/* A mount sees only its own reads of a volume, and to it every page that another node brought is
 * new. The homes see them all (cache/lender/volume/curves.c), so the curve is put together from
 * theirs. */
#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>

#define CURVES_TIMEOUT SECOND
#define CURVES_TAKE_AT_MOST (3 * SECOND)
#define NEXT_TO_NONE 0.01
enum { HOMES_ASKED = 32, SPAN_LEAST = 4096, SPANS_IN_HISTORY = 8 };

/* ---- This mount's own reads ---- */

/* It follows the last eighth of the reads, and so soon forgets a cold start. */
static void follow(struct recent_part *recent, unsigned part, unsigned count, uint64_t span_most)
{
	recent->count += count;
	uint64_t span =
		clamp_u64(recent->count / SPANS_IN_HISTORY, count, max_u64(span_most, count));
	recent->part += ((double)part - recent->part * count) / (double)max_u64(span, 1);
}

void volume_note_read(struct borrower *borrower, const struct cached_file *file, unsigned pages)
{
	struct volume *volume = borrower->volume;
	if (!volume || !volume->used)
		return;
	bool shared = file_is_in_volume(file) && volume->rendezvous.homes;
	uint64_t span = max_u64(volume->recent_span, SPAN_LEAST);
	follow(&volume->recent[file->class].shared, shared ? pages : 0, pages, span);
	follow(&volume->recent[CURVE_MOUNT].shared, shared ? pages : 0, pages, span);
}

void volume_note_hits(struct borrower *borrower, unsigned class, unsigned hits, unsigned pages)
{
	struct volume *volume = borrower->volume;
	uint64_t span = max_u64(volume->recent_span, SPAN_LEAST);
	follow(&volume->recent[class].missed, pages - hits, pages, span);
	follow(&volume->recent[CURVE_MOUNT].missed, pages - hits, pages, span);
}

void borrower_forget_volume_reads(struct borrower *borrower, unsigned class)
{
	pthread_mutex_lock(&borrower->lock);
	if (borrower->volume)
		borrower->volume->recent[class] = (struct recent_reads){ 0 };
	pthread_mutex_unlock(&borrower->lock);
}

bool borrower_reads_volume(struct borrower *borrower, unsigned class)
{
	pthread_mutex_lock(&borrower->lock);
	bool reads = borrower->volume && borrower->volume->recent[class].shared.part >= 0.5;
	pthread_mutex_unlock(&borrower->lock);
	return reads;
}

/* ---- The homes' curves ---- */

struct home_curves {
	double weight; /* of the homes that have answered */
	unsigned count;
	struct weighted_curve {
		struct curve curve;
		double weight; /* its part of its home's */
	} samples[HOMES_ASKED * CLASSES_MAX];
};

static bool is_sound(const struct home_curve *told)
{
	bool sound = told->count <= CURVE_POINTS_MAX && told->count != 1 && !told->pages[0] &&
		     (told->working_set | told->reads | told->recent_reads) < (uint64_t)1 << 48;
	for (unsigned i = 1; sound && i < told->count; i++)
		sound = told->pages[i] > told->pages[i - 1] && told->pages[i] < (uint64_t)1 << 48;
	return sound;
}

/* A home's classes are taken to share it by their working sets. */
static void add_home(struct home_curves *all, const struct home_curve *told, size_t count,
		     double weight)
{
	double sizes = 0;
	for (size_t i = 0; i < count; i++)
		sizes += is_sound(&told[i]) ? (double)told[i].working_set + 1 : 0;
	for (const struct home_curve *at = told; at < told + count; at++) {
		if (!is_sound(at))
			continue;
		struct weighted_curve *sample = &all->samples[all->count++];
		sample->weight = weight * ((double)at->working_set + 1) / sizes;
		sample->curve = (struct curve){ .count = at->count,
						.working_set = at->working_set,
						.reads = at->reads,
						.recent_reads = at->recent_reads,
						.reads_per_second = at->reads_per_second };
		for (unsigned i = 0; i < at->count; i++)
			sample->curve.points[i] =
				(struct curve_point){ at->pages[i],
						      (double)at->misses[i] / UINT16_MAX };
	}
	all->weight += weight;
}

/* Without the lock. Returns the weight of all the homes. */
static double ask_homes(struct borrower *borrower, unsigned class, uint32_t flags,
			struct home_curves *all)
{
	pthread_mutex_lock(&borrower->lock);
	struct curves_request request = { .volume = borrower->volume_id, .flags = flags };
	if (class != CURVE_MOUNT) {
		request.class_key = class_key(&borrower->classes.all[class], class);
		request.flags |= CURVES_OF_ONE_CLASS;
	}
	pthread_mutex_unlock(&borrower->lock);
	if (!request.volume)
		return 0;

	const struct rendezvous *rendezvous = &borrower->volume->rendezvous;
	uint64_t deadline = borrower_now(borrower) + CURVES_TAKE_AT_MOST;
	unsigned asked = 0, weighed = 0;
	double total = 0;
	homes_sample(borrower, borrower_now(borrower) + CURVES_TIMEOUT);
	pthread_mutex_lock(&borrower->lock);
	for (unsigned peer_id = 0; peer_id < rendezvous->count; peer_id++) {
		uint64_t weight = rendezvous->members[peer_id].weight;
		if (!weight || weight == RENDEZVOUS_UNKNOWN)
			continue;
		weighed++;
		total += (double)weight;
		if (asked == HOMES_ASKED || borrower_now(borrower) >= deadline)
			continue;
		struct home_curve told[CLASSES_MAX];
		struct rpc_call call = {
			.peer = peer_id,
			.lane = RPC_LANE_BACKGROUND,
			.type = MESSAGE_CURVES,
			.request = { .head = &request, .head_bytes = sizeof(request) },
			.reply = { .head = told, .head_bytes = sizeof(told) },
		};
		pthread_mutex_unlock(&borrower->lock);
		if (home_call(borrower, &call, CURVES_TIMEOUT) && all) {
			add_home(all, told, call.reply.head_bytes / sizeof(*told), (double)weight);
			asked++;
		}
		pthread_mutex_lock(&borrower->lock);
	}
	total *= weighed ? fmax(rendezvous->homes, weighed) / weighed : 0;
	pthread_mutex_unlock(&borrower->lock);
	return total;
}

/* The rate says which classes are read now. Once all are idle, the counts have to do. */
static double say_of(const struct curve *curve)
{
	return curve->count ? curve->reads_per_second + 1e-6 * (double)curve->recent_reads + 1e-9
			    : 0;
}

static double miss_ratio_at(const struct home_curves *all, double total, uint64_t pages)
{
	double misses = 0, reads = 0;
	for (const struct weighted_curve *at = all->samples; at < all->samples + all->count; at++) {
		misses += say_of(&at->curve) *
			  curve_at(&at->curve, (uint64_t)((double)pages * at->weight / total));
		reads += say_of(&at->curve);
	}
	return misses / reads;
}

static void add_point(struct curve *curve, uint64_t pages, double miss_ratio)
{
	unsigned at = 0;
	while (at < curve->count && curve->points[at].pages < pages)
		at++;
	if (curve->count == CURVE_POINTS_MAX ||
	    (at < curve->count && curve->points[at].pages == pages))
		return;
	for (unsigned i = curve->count++; i > at; i--)
		curve->points[i] = curve->points[i - 1];
	curve->points[at] = (struct curve_point){ pages, miss_ratio };
}

/* It bends where the busiest home's does, and where the last of them has all that it needs. */
static void merge(const struct home_curves *all, double total, struct curve *out)
{
	const struct weighted_curve *busiest = all->samples;
	double scale = all->count ? total / all->weight : 0, enough = 0;
	for (const struct weighted_curve *at = all->samples; at < all->samples + all->count; at++) {
		out->working_set += (uint64_t)(scale * (double)at->curve.working_set);
		out->reads += (uint64_t)(scale * (double)at->curve.reads);
		out->recent_reads += (uint64_t)(scale * (double)at->curve.recent_reads);
		out->reads_per_second += scale * at->curve.reads_per_second;
		enough = fmax(enough, (double)at->curve.working_set * total / at->weight);
		busiest = say_of(&at->curve) > say_of(&busiest->curve) ? at : busiest;
	}
	if (!all->count || !busiest->curve.count)
		return;
	const uint64_t landmarks[] = { 0, out->working_set, (uint64_t)fmin(ceil(enough), 0x1p48) };
	for (unsigned i = 0; i < COUNT_OF(landmarks); i++)
		add_point(out, landmarks[i], miss_ratio_at(all, total, landmarks[i]));
	for (unsigned i = 0; i < busiest->curve.count; i++) {
		uint64_t pages = (uint64_t)fmin(
			(double)busiest->curve.points[i].pages * total / busiest->weight, 0x1p48);
		add_point(out, pages, miss_ratio_at(all, total, pages));
	}
}

int borrower_volume_curve(struct borrower *borrower, unsigned class, struct curve *out)
{
	*out = (struct curve){ 0 };
	struct home_curves *all = calloc(1, sizeof(*all));
	if (!all)
		return -ENOMEM;
	merge(all, ask_homes(borrower, class, 0, all), out);
	int err = all->weight > 0 ? 0 : -ENOTCONN;
	free(all);
	return err;
}

void borrower_reset_volume_curve(struct borrower *borrower, unsigned class)
{
	ask_homes(borrower, class, CURVES_RESET, NULL);
}

/* ---- The volume's curve, as this mount meets it ---- */

/* With less than today's pool its hits fall as the volume's do, and with more its misses do. */
static double fitted_at(const struct curve *volume, uint64_t pool, uint64_t pooled, double missed,
			uint64_t pages)
{
	double today = curve_at(volume, pool), then = curve_at(volume, pages);
	if (pages >= pool)
		return today > NEXT_TO_NONE ? missed * then / today : missed;
	double kept = 1 - today > NEXT_TO_NONE ? (1 - then) / (1 - today)
					       : (double)pages / (double)max_u64(pooled, 1);
	return 1 - (1 - missed) * fmin(kept, 1);
}

void borrower_fit_curve(struct borrower *borrower, unsigned class, const struct curve *volume,
			uint64_t pool_pages, struct curve *own)
{
	if (!own->count)
		return;
	pthread_mutex_lock(&borrower->lock);
	double missed = borrower->volume->recent[class].missed.part;
	uint64_t pooled = min_u64(peers_volume_pages(borrower), pool_pages);
	pthread_mutex_unlock(&borrower->lock);

	own->count = 0;
	own->working_set = volume->working_set ?: missed < 1 - NEXT_TO_NONE ? pooled : 0;
	add_point(own, 0, 1);
	const uint64_t landmarks[] = { pooled, pool_pages };
	for (unsigned i = 0; i < COUNT_OF(landmarks) + volume->count; i++) {
		uint64_t pages = i < COUNT_OF(landmarks)
					 ? landmarks[i]
					 : volume->points[i - COUNT_OF(landmarks)].pages;
		add_point(own, pages, fitted_at(volume, pool_pages, pooled, missed, pages));
	}
}
