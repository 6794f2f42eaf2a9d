#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "cache/policy/utility.h"

/* Nothing is told while nothing changes, but for a reminder of the minimums. */
#define TELL_EVERY (900 * MILLISECOND)
#define TELL_MINIMUMS_EVERY (100 * MILLISECOND)
#define REMIND_EVERY (10 * SECOND)

struct telling {
	struct {
		struct quota_request head;
		struct class_statement statements[CLASSES_MAX];
	} request;
	struct {
		struct quota_reply head;
		struct quota_status standings[CLASSES_MAX];
	} reply;
	uint64_t session, turn;
	uint32_t span;	   /* the peer's capacity */
	double pool_pages; /* the size of the pool if it gave this node all of that */
};

bool peer_knows_classes(const struct peer *peer)
{
	return peer->link.state == LINK_UP && peer->terms.told_at &&
	       peer->terms.session == peer->link.session;
}

struct quota_status quota_status_at(const struct peer *peer, unsigned number)
{
	return peer_knows_classes(peer) && number < peer->terms.class_count
		       ? peer->terms.classes[number].standing
		       : (struct quota_status){ 0 };
}

uint64_t peer_unassured(const struct peer *peer)
{
	return peer_knows_classes(peer) ? peer->terms.unassured : 0;
}

/* The part of a volume that has its home at the peer. Homes not yet met are taken to be like the
 * rest. */
static double part_of_volume(const struct borrower *borrower, const struct peer *peer)
{
	const struct rendezvous *ring = borrower->volume ? &borrower->volume->ring : NULL;
	if (!ring || peer->index >= ring->count)
		return 1;
	double total = 0, known = 0, unknown = 0;
	for (unsigned i = 0; i < ring->count; i++) {
		uint64_t weight = ring->members[i].weight;
		unknown += weight == RENDEZVOUS_UNKNOWN;
		known += weight && weight != RENDEZVOUS_UNKNOWN;
		total += weight == RENDEZVOUS_UNKNOWN ? 0 : (double)weight;
	}
	uint64_t weight = ring->members[peer->index].weight;
	if (!weight || weight == RENDEZVOUS_UNKNOWN)
		return 1 / fmax(known + unknown, 1);
	return (double)weight / total * known / (known + unknown);
}

uint32_t class_key(const struct class_state *class, unsigned number)
{
	uint64_t key = 0;
	for (const char *at = class->rule.name; number && *at; at++)
		key = mix64(key + (uint8_t)*at);
	return number ? (uint32_t)key | 1 : 0;
}

static struct class_quota whole_terms(const struct class_state *class, unsigned number)
{
	return (struct class_quota){ .key = class_key(class, number),
				     .policy = class->rule.policy,
				     .min_pages = class->min_pages,
				     .max_pages = class->max_pages };
}

/* Every node must come to the same terms, so they follow from the homes' weights alone. Hashing
 * gives some homes more than their part, for which the minimum allows three standard deviations. */
struct class_quota class_quota_at(const struct borrower *borrower, unsigned number,
				  const struct peer *peer)
{
	if (!borrower->classes.all[number].rule.name[0])
		number = 0;
	struct class_quota terms = whole_terms(&borrower->classes.all[number], number);
	if (!terms.min_pages && terms.max_pages == NO_MAXIMUM)
		return terms;
	double part = part_of_volume(borrower, peer), min = part * (double)terms.min_pages;
	terms.min_pages = (uint64_t)ceil(min + 3 * sqrt(min * (1 - part) * PLACEMENT_PAGES));
	if (terms.max_pages != NO_MAXIMUM)
		terms.max_pages = (uint64_t)(part * (double)terms.max_pages);
	return terms;
}

/* A lender is asked to hold what the others do not. Its own part is lowered at once, or two lenders
 * that were told together could each be relieved by the other. */
static uint64_t minimum_at(struct borrower *borrower, struct peer *peer, unsigned number)
{
	uint64_t min = borrower->classes.all[number].min_pages;
	for (unsigned i = 0; min && i < borrower->lender_count; i++)
		if (i != peer->index)
			min -= min_u64(min,
				       quota_status_at(&borrower->peers[i], number).own_assured);
	struct quota_status *standing = &peer->terms.classes[number].standing;
	standing->own_assured = (uint32_t)min_u64(standing->own_assured, min);
	return min;
}

/* The part of this borrower's reads that the peer stands to serve; 0 if it has no pages of ours. */
static double part_of_reads(const struct borrower *borrower, const struct peer *peer)
{
	double capacity = 0;
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		const struct peer *other = &borrower->peers[i];
		if (other->link.state == LINK_UP && borrower->holders[other->holder].pages)
			capacity += (double)other->capacity;
	}
	return capacity && borrower->holders[peer->holder].pages ? (double)peer->capacity / capacity
								 : 0;
}

static void state_class(struct borrower *borrower, struct peer *peer, unsigned number, double part,
			struct class_statement *statement)
{
	const struct class_state *class = &borrower->classes.all[number];
	struct told_class *told = &peer->terms.classes[number];
	uint32_t reads = (uint32_t)(class->hits + class->misses);
	int32_t new_reads = (int32_t)(reads - told->reads); /* negative if the number was reused */
	told->reads = reads;
	*statement = (struct class_statement){
		.number = number,
		.reads = new_reads > 0 ? (uint32_t)lround(part * new_reads) : 0,
		.own = whole_terms(class, number),
		.volumes = class_quota_at(borrower, number, peer),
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
	for (unsigned i = 0; i < (classes->turn ? CLASSES_MAX : 1); i++) {
		const struct class_state *class = &classes->all[i];
		digest = mix64(mix64(digest + class->hits + class->misses) + class->pages);
	}
	return digest;
}

static bool is_due(const struct borrower *borrower, const struct peer *peer, uint64_t now)
{
	const struct classes *classes = &borrower->classes;
	const struct peer_quota *terms = &peer->terms;
	if (terms->turn != classes->turn)
		return true;
	if (now < terms->told_at + TELL_MINIMUMS_EVERY)
		return false;
	bool active = terms->activity != activity_of(borrower);
	if (active && has_minimums(classes))
		return true;
	if (now < terms->told_at + TELL_EVERY)
		return false;
	if (classes->ruled)
		return active || terms->capacity != peer->capacity ||
		       now >= terms->told_at + REMIND_EVERY;
	return active && borrower->holders[peer->holder].pages;
}

static bool make_room_for_answers(const struct classes *classes, struct peer_quota *terms)
{
	unsigned count = classes->turn ? CLASSES_MAX : 1;
	if (terms->class_count == count)
		return true;
	struct told_class *told = calloc(count, sizeof(*told));
	if (!told)
		return false;
	if (terms->classes)
		told[0] = terms->classes[0];
	free(terms->classes);
	terms->classes = told;
	terms->class_count = count;
	return true;
}

/* A new session may be with a new daemon, which has been told nothing. */
static void follow_session(struct peer *peer)
{
	struct peer_quota *terms = &peer->terms;
	if (terms->session == peer->link.session)
		return;
	*terms = (struct peer_quota){ .session = peer->link.session,
				      .classes = terms->classes,
				      .class_count = terms->class_count };
	for (unsigned i = 0; i < terms->class_count; i++)
		terms->classes[i].standing = (struct quota_status){ 0 };
}

static bool compose(struct borrower *borrower, struct peer *peer, struct telling *telling)
{
	const struct classes *classes = &borrower->classes;
	struct peer_quota *terms = &peer->terms;
	uint64_t now = borrower->options.now();
	follow_session(peer);
	if (!is_due(borrower, peer, now) || !make_room_for_answers(classes, terms))
		return false;

	double part = part_of_reads(borrower, peer);
	struct quota_request *head = &telling->request.head;
	*head = (struct quota_request){ 0 };
	const struct volume *volume = borrower->volume;
	if (classes->turn && volume_id(borrower)) {
		head->volume = volume->id;
		head->sets_volume = !volume->has_strangers && home_is_met(borrower, peer->index);
	}
	for (unsigned i = 0; i < CLASSES_MAX && i < terms->class_count; i++) {
		bool used = classes->all[i].rule.name[0] || classes->all[i].pages;
		/* A class that has been removed is stated once more, to end its minimum. */
		if (used || (terms->stated >> i & 1))
			state_class(borrower, peer, i, part,
				    &telling->request.statements[head->count++]);
		terms->stated |= used ? 1U << i : 0;
	}
	terms->told_at = now;
	terms->activity = activity_of(borrower);
	terms->capacity = peer->capacity;
	telling->span = part ? (uint32_t)peer->capacity : 0;
	telling->pool_pages = part ? (double)peer->capacity / part : 0;
	telling->session = terms->session;
	telling->turn = classes->turn;
	return true;
}

/* Without the lock. */
static void add_curve(struct borrower *borrower, const struct telling *telling,
		      struct class_statement *statement)
{
	struct curve curve;
	curves_get(borrower->curves, statement->number, borrower->options.now(), &curve);
	statement->curve = hit_curve_of(&curve, telling->span, telling->pool_pages);
}

static void take_answer(struct borrower *borrower, struct peer *peer, const struct telling *telling)
{
	struct peer_quota *terms = &peer->terms;
	terms->turn = telling->turn;
	terms->unassured = min_u64(telling->reply.head.unassured, NO_SLOT);
	for (unsigned i = 0; i < telling->request.head.count; i++) {
		const struct class_statement *statement = &telling->request.statements[i];
		struct class_state *class = &borrower->classes.all[statement->number];
		terms->classes[statement->number].standing = telling->reply.standings[i];
		if (!class->rule.name[0] && telling->turn == borrower->classes.turn)
			terms->stated &= ~(1U << statement->number);
		class->volume_pages = 0;
		for (unsigned at = 0; class->rule.name[0] && telling->request.head.volume &&
				      at < borrower->lender_count;
		     at++)
			class->volume_pages +=
				quota_status_at(&borrower->peers[at], statement->number)
					.volume_pages;
	}
	if (borrower->classes.ruled)
		classes_weigh_minimums(borrower);
}

int classes_tell(struct borrower *borrower, struct peer *peer, uint64_t patience)
{
	struct telling telling;
	pthread_mutex_lock(&borrower->lock);
	bool due = compose(borrower, peer, &telling);
	pthread_mutex_unlock(&borrower->lock);
	if (!due)
		return 0;

	size_t count = telling.request.head.count;
	for (size_t i = 0; i < count && telling.span; i++)
		add_curve(borrower, &telling, &telling.request.statements[i]);
	size_t reply_bytes = sizeof(struct quota_reply) + count * sizeof(struct quota_status);
	struct rpc_call call = {
		.peer = peer->index,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_QUOTA,
		.request = { .head = &telling.request,
			     .head_bytes = sizeof(struct quota_request) +
					   count * sizeof(struct class_statement) },
		.reply = { .head = &telling.reply, .head_bytes = reply_bytes },
	};
	int err = peer_call(borrower, &call, patience);
	if (!err && call.reply.head_bytes != reply_bytes)
		err = -EBADMSG;

	pthread_mutex_lock(&borrower->lock);
	if (!err && telling.session == peer->terms.session)
		take_answer(borrower, peer, &telling);
	pthread_mutex_unlock(&borrower->lock);
	return err;
}
