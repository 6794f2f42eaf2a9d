/* cache/policy/health.h: decides whether a peer is worth asking, and how long to wait for it, from
 * its measured speed and the backing store's. The borrower calls it for each get.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* A moving average, in nanoseconds; 0 until measured. */
struct average {
	uint64_t mean, sampled_at;
	unsigned samples;
};

enum { LARGE_PAGES = 16 };

/* Small requests are judged by their latency and large ones by their cost for each page, since a
 * disk that seeks badly may stream well. */
struct speed {
	struct average small, large;
};

/* What every peer is judged against. */
struct backing_speed {
	struct speed backing;
	uint64_t large_latency; /* of a whole request, until there has been a small one */
	uint64_t trial_at;
	bool fallback; /* if not, only a peer that fails to answer is left alone */
};

/* All zeros is a healthy peer of which nothing is known. */
struct health {
	struct speed speed;
	struct average recent; /* a short average of small requests */
	bool slow;
	bool silent; /* its last request failed */
	unsigned good_probes;
	uint64_t slow_since, recovered_at, large_trial_at;
	uint64_t probe_at, probe_interval;
};

void backing_speed_sample(struct backing_speed *backing_speed, unsigned pages, uint64_t ns,
			  uint64_t now);
uint64_t backing_speed_latency(const struct backing_speed *backing_speed); /* 0 until measured */

/* How long to wait for a get. */
uint64_t backing_speed_timeout(const struct backing_speed *backing_speed);

void health_sample(struct health *health, const struct backing_speed *backing_speed, unsigned pages,
		   uint64_t ns, uint64_t now);
void health_probed(struct health *health, const struct backing_speed *backing_speed, uint64_t ns,
		   uint64_t now);
void health_failed(struct health *health, uint64_t now);

/* Whether a get that timed out was only queued: the peer was still answering other streams. */
bool health_was_only_busy(const struct health *health, unsigned pages, uint64_t ns, uint64_t now);

bool health_is_prompt(const struct health *health);
/* Whether the peer takes no more than `factor` times the store's time for such a request. */
bool health_is_within(const struct health *health, const struct backing_speed *backing_speed,
		      unsigned pages, unsigned factor);
bool health_streams_well(const struct health *health, const struct backing_speed *backing_speed,
			 uint64_t now);

/* Whether to send this get. Neither side's speed is known unless it is used, so now and then a
 * large get goes to a peer that streams badly, or any get to the store past a middling peer. */
bool health_admits(struct health *health, struct backing_speed *backing_speed, unsigned pages,
		   uint64_t now);
