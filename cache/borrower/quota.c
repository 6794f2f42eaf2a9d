#include "cache/borrower/quota.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cache/borrower/volume/volume.h"
#include "cache/policy/utility.h"

/* Nothing is told while nothing changes, but for a reminder of the minimums. */
#define TELL_EVERY (900 * MILLISECOND)
#define TELL_MINIMUMS_EVERY (100 * MILLISECOND)
#define REMIND_EVERY (10 * SECOND)

struct quota_call {
	struct {
		struct quota_request head;
		struct class_statement statements[CLASSES_MAX];
	} request;
	struct {
		struct quota_reply head;
		struct quota_status statuses[CLASSES_MAX];
	} reply;
	uint64_t session, generation;
	uint32_t span;	   /* the peer's capacity */
	double pool_pages; /* the size of the pool if it gave this node all of that */
};

/* A lender is asked to hold what the others do not. Its own part is lowered at once, or two lenders
 * that were told together could each be relieved by the other. */
static uint64_t minimum_at(struct borrower *borrower, struct peer *peer, unsigned number)
{
	uint64_t min = borrower->classes.all[number].min_pages;
	for (unsigned i = 0; min && i < borrower->peers.count; i++)
		if (i != peer->id)
			min -= min_u64(min,
				       quota_status_at(&borrower->peers.at[i], number).own_assured);
	struct quota_status *status = &peer->quota.classes[number].status;
	status->own_assured = (uint32_t)min_u64(status->own_assured, min);
	return min;
}

/* The part of this borrower's reads that the peer stands to serve; 0 if it has no pages of ours. */
static double part_of_reads(const struct borrower *borrower, const struct peer *peer)
{
	double capacity = 0;
	for (unsigned i = 0; i < borrower->peers.count; i++) {
		const struct peer *other = &borrower->peers.at[i];
		if (other->link.state == LINK_UP && claims_at(borrower, other))
			capacity += (double)other->capacity;
	}
	return capacity && claims_at(borrower, peer) ? (double)peer->capacity / capacity : 0;
}

static void state_class(struct borrower *borrower, struct peer *peer, unsigned number, double part,
			struct class_statement *statement)
{
	const struct class_state *class = &borrower->classes.all[number];
	struct told_class *told = &peer->quota.classes[number];
	uint32_t reads = (uint32_t)(class->hits + class->misses);
	int32_t new_reads = (int32_t)(reads - told->reads); /* negative if the number was reused */
	told->reads = reads;
	*statement = (struct class_statement){
		.number = number,
		.reads = new_reads > 0 ? (uint32_t)lround(part * new_reads) : 0,
		.own = class_quota(class, number),
		.volumes = volume_quota_at(borrower, number, peer),
	};
	statement->own.min_pages = minimum_at(borrower, peer, number);
}

static bool has_minimums(const struct classes *classes)
{
	for (unsigned i = 0; classes->ruled && i < CLASSES_MAX; i++)
		if (classes->all[i].min_pages)
			return true;
	return false;
}

/* Changes when a class is read, or gains or loses pages, a volume's included. */
static uint64_t activity_of(const struct borrower *borrower)
{
	const struct classes *classes = &borrower->classes;
	const struct counters *counters = borrower->options.counters;
	uint64_t digest = counter_read(counters, COUNTER_puts_sent) +
			  counter_read(counters, COUNTER_warm_evicted);
	for (unsigned i = 0; i < (classes->generation ? CLASSES_MAX : 1); i++) {
		const struct class_state *class = &classes->all[i];
		digest = mix64(mix64(digest + class->hits + class->misses) + class->pages);
	}
	return digest;
}

static bool is_due(const struct borrower *borrower, const struct peer *peer, uint64_t now)
{
	const struct classes *classes = &borrower->classes;
	const struct peer_quota *quota = &peer->quota;
	if (quota->generation != classes->generation)
		return true;
	if (now < quota->told_at + TELL_MINIMUMS_EVERY)
		return false;
	bool active = quota->activity != activity_of(borrower);
	if (active && has_minimums(classes))
		return true;
	if (now < quota->told_at + TELL_EVERY)
		return false;
	if (classes->ruled)
		return active || quota->capacity != peer->capacity ||
		       now >= quota->told_at + REMIND_EVERY;
	return active && claims_at(borrower, peer);
}

static bool make_room_for_answers(const struct classes *classes, struct peer_quota *quota)
{
	unsigned count = classes->generation ? CLASSES_MAX : 1;
	if (quota->class_count == count)
		return true;
	struct told_class *told = calloc(count, sizeof(*told));
	if (!told)
		return false;
	if (quota->classes)
		told[0] = quota->classes[0];
	free(quota->classes);
	quota->classes = told;
	quota->class_count = count;
	return true;
}

/* A new session may be with a new daemon, which has been told nothing. */
static void follow_session(struct peer *peer)
{
	struct peer_quota *quota = &peer->quota;
	if (quota->session == peer->link.session)
		return;
	*quota = (struct peer_quota){ .session = peer->link.session,
				      .classes = quota->classes,
				      .class_count = quota->class_count };
	for (unsigned i = 0; i < quota->class_count; i++)
		quota->classes[i].status = (struct quota_status){ 0 };
}

static bool compose(struct borrower *borrower, struct peer *peer, struct quota_call *told)
{
	const struct classes *classes = &borrower->classes;
	struct peer_quota *quota = &peer->quota;
	uint64_t now = borrower_now(borrower);
	follow_session(peer);
	if (!is_due(borrower, peer, now) || !make_room_for_answers(classes, quota))
		return false;

	double part = part_of_reads(borrower, peer);
	struct quota_request *head = &told->request.head;
	*head = (struct quota_request){ 0 };
	const struct volume *volume = borrower->volume;
	if (classes->generation && borrower->volume_id) {
		head->volume = volume->id;
		head->sets_volume = !volume->has_unmet && home_is_met(borrower, peer->id);
	}
	for (unsigned i = 0; i < CLASSES_MAX && i < quota->class_count; i++)
		if (classes->all[i].rule.name[0] || classes->all[i].pages)
			state_class(borrower, peer, i, part,
				    &told->request.statements[head->count++]);
	quota->told_at = now;
	quota->activity = activity_of(borrower);
	quota->capacity = peer->capacity;
	told->span = part ? (uint32_t)peer->capacity : 0;
	told->pool_pages = part ? (double)peer->capacity / part : 0;
	told->session = quota->session;
	told->generation = classes->generation;
	return true;
}

/* Without the lock. */
static void add_curve(struct borrower *borrower, const struct quota_call *told,
		      struct class_statement *statement)
{
	struct curve curve;
	curves_get(borrower->curves, statement->number, borrower_now(borrower), &curve);
	statement->curve = hit_curve_of(&curve, told->span, told->pool_pages);
}

static void take_answer(struct borrower *borrower, struct peer *peer, const struct quota_call *told)
{
	struct peer_quota *quota = &peer->quota;
	quota->generation = told->generation;
	quota->unassured = min_u64(told->reply.head.unassured, NO_SLOT);
	for (unsigned i = 0; i < quota->class_count; i++)
		quota->classes[i].status = (struct quota_status){ 0 };
	for (unsigned i = 0; i < told->request.head.count; i++)
		quota->classes[told->request.statements[i].number].status = told->reply.statuses[i];
	for (unsigned i = 0; i < quota->class_count; i++) {
		struct class_state *class = &borrower->classes.all[i];
		uint64_t pages = 0;
		if (class->rule.name[0] && told->request.head.volume)
			for_each_peer (home, borrower)
				pages += quota_status_at(home, i).volume_pages;
		class->volume_pages = pages;
	}
	if (borrower->classes.ruled)
		classes_weigh_minimums(borrower);
}

int quota_tell(struct borrower *borrower, struct peer *peer, uint64_t timeout)
{
	struct quota_call told;
	pthread_mutex_lock(&borrower->lock);
	bool due = compose(borrower, peer, &told);
	pthread_mutex_unlock(&borrower->lock);
	if (!due)
		return 0;

	size_t count = told.request.head.count;
	for (size_t i = 0; i < count && told.span; i++)
		add_curve(borrower, &told, &told.request.statements[i]);
	size_t reply_bytes = sizeof(struct quota_reply) + count * sizeof(struct quota_status);
	struct rpc_call call = {
		.peer = peer->id,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_QUOTA,
		.request = { .head = &told.request,
			     .head_bytes = sizeof(struct quota_request) +
					   count * sizeof(struct class_statement) },
		.reply = { .head = &told.reply, .head_bytes = reply_bytes },
	};
	int err = peer_call(borrower, &call, timeout);
	if (!err && call.reply.head_bytes != reply_bytes)
		err = -EBADMSG;

	pthread_mutex_lock(&borrower->lock);
	if (!err && told.session == peer->quota.session)
		take_answer(borrower, peer, &told);
	pthread_mutex_unlock(&borrower->lock);
	return err;
}
