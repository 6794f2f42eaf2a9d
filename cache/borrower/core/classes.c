#include "cache/borrower/core/state.h"

#include <inttypes.h>
#include <string.h>

#include "base/log.h"
#include "base/text.h"

#define PACED_FOR (100 * MILLISECOND)
/* Long enough for the links to come up after a start. */
#define UNMET_TOLERATED_FOR (5 * SECOND)
enum { MOVED_FILES_MAX = 1 << 20 };

static void set_rule(struct class_state *class, const struct class_rule *rule)
{
	class->rule = *rule;
	uint64_t max_pages =
		rule->max_bytes == NO_MAXIMUM ? NO_MAXIMUM : rule->max_bytes / PAGE_BYTES;
	class->max_pages = rule->never ? 0 : max_pages;
	class->min_pages = min_u64(pages_in(rule->min_bytes), class->max_pages);
	class->attainable = class->min_pages; /* until lenders say otherwise */
}

/* Limits are read without the lock, so a class that is `kept`, by its bit, is never without them.
 */
static void clear_rules(struct classes *classes, uint64_t kept)
{
	static const struct class_rule unused = { .max_bytes = NO_MAXIMUM };
	static const struct class_rule unruled = { .name = DEFAULT_CLASS, .max_bytes = NO_MAXIMUM };
	for (unsigned i = 0; i < CLASSES_MAX; i++)
		if (!(kept >> i & 1))
			set_rule(&classes->all[i], i ? &unused : &unruled);
}

void classes_init(struct classes *classes)
{
	clear_rules(classes, 0);
	queue_init(&classes->moved_files, sizeof(uint64_t));
}

static unsigned find_name(const struct classes *classes, const char *name)
{
	unsigned number = 0;
	while (number < CLASSES_MAX && strcmp(classes->all[number].rule.name, name) != 0)
		number++;
	return number;
}

/* Files that the kernel has forgotten keep a removed class's number, so the emptiest is best. */
static unsigned take_number(struct borrower *borrower)
{
	struct class_state *all = borrower->classes.all;
	unsigned best = 0;
	for (unsigned i = 1; i < CLASSES_MAX; i++)
		if (!all[i].rule.name[0] && (!best || all[i].pages < all[best].pages))
			best = i;
	assert(best);
	curves_reset(borrower->curves, best);
	all[0].hits += atomic_exchange(&all[best].hits, 0);
	all[0].misses += atomic_exchange(&all[best].misses, 0);
	return best;
}

void borrower_set_classes(struct borrower *borrower, const struct class_rule *rules, unsigned count,
			  uint8_t *numbers)
{
	struct classes *classes = &borrower->classes;
	pthread_mutex_lock(&borrower->lock);
	uint64_t kept = 0;
	for (unsigned i = 0; i < count; i++) {
		numbers[i] = (uint8_t)find_name(classes, rules[i].name);
		kept |= 1ULL << numbers[i];
	}
	clear_rules(classes, kept);
	for (unsigned i = 0; i < count; i++)
		if (numbers[i] < CLASSES_MAX)
			set_rule(&classes->all[numbers[i]], &rules[i]);

	classes->named_count = 0;
	for (unsigned i = 0; i < count; i++) {
		if (numbers[i] == CLASSES_MAX) {
			numbers[i] = (uint8_t)take_number(borrower);
			set_rule(&classes->all[numbers[i]], &rules[i]);
		}
		if (numbers[i])
			classes->order[classes->named_count++] = numbers[i];
	}
	classes->generation += count || classes->ruled;
	classes->ruled = count != 0;
	for (unsigned i = 0; i < borrower->peers.count; i++)
		peer_exchange_by(borrower, &borrower->peers.at[i], 0);
	borrower_wake(borrower, DUTY_MAINTAIN);
	pthread_mutex_unlock(&borrower->lock);
}

unsigned borrower_class_of(const struct cached_file *file)
{
	return file ? file->class : 0;
}

void borrower_classify(struct borrower *borrower, struct cached_file *file, unsigned number)
{
	if (!file || file->class == number)
		return;
	pthread_mutex_lock(&borrower->lock);
	struct catalog *catalog = catalog_lock_file(borrower, file);
	borrower->classes.all[file->class].pages -= file->claims;
	borrower->classes.all[number].pages += file->claims;
	file->class = (uint8_t)number;
	/* Pages that are never refiled still hit. They only compete in their old class. */
	if (file->claims && borrower->classes.moved_files.length < MOVED_FILES_MAX &&
	    queue_push(&borrower->classes.moved_files, &(uint64_t){ page_name(file, 0) }))
		borrower_wake(borrower, DUTY_MAINTAIN);
	catalog_unlock(catalog);
	pthread_mutex_unlock(&borrower->lock);
}

bool class_is_pooled(const struct borrower *borrower, unsigned number)
{
	return borrower->classes.all[number].max_pages != 0;
}

enum replace_policy class_policy(const struct borrower *borrower, unsigned number)
{
	return borrower->classes.all[number].rule.policy;
}

static uint64_t pages_of(const struct class_state *class)
{
	return class->pages + class->volume_pages;
}

bool class_is_short(const struct borrower *borrower, unsigned number)
{
	const struct class_state *class = &borrower->classes.all[number];
	return pages_of(class) < class->attainable;
}

bool class_hurries(struct borrower *borrower, unsigned number, uint64_t now)
{
	if (!class_is_short(borrower, number))
		return false;
	borrower->classes.pace_until = now + PACED_FOR;
	return true;
}

bool classes_set_the_pace(const struct borrower *borrower)
{
	uint64_t until = borrower->classes.pace_until;
	return until && borrower_now(borrower) < until;
}

void class_count_reads(struct borrower *borrower, unsigned number, unsigned hits, unsigned count)
{
	struct class_state *class = &borrower->classes.all[number];
	if (hits)
		atomic_fetch_add_explicit(&class->hits, hits, memory_order_relaxed);
	if (hits < count)
		atomic_fetch_add_explicit(&class->misses, count - hits, memory_order_relaxed);
}

/* Adds one to a count, unless that has reached `limit`. */
static bool count_up_to(_Atomic uint64_t *count, uint64_t limit)
{
	uint64_t seen = *count;
	while (seen < limit && !atomic_compare_exchange_weak(count, &seen, seen + 1))
		continue;
	return seen < limit;
}

bool class_add_claim(struct borrower *borrower, struct cached_file *file)
{
	struct class_state *class = &borrower->classes.all[file->class];
	bool added = count_up_to(&class->pages, class->max_pages);
	file->claims += added;
	return added;
}

void class_remove_claim(struct borrower *borrower, struct cached_file *file)
{
	file->claims--;
	borrower->classes.all[file->class].pages--;
}

unsigned class_of_page(const struct borrower *borrower, uint64_t name)
{
	const struct cached_file *file = borrower->classes.generation
						 ? catalog_file_of(catalog_of(borrower, name), name)
						 : NULL;
	return file ? file->class : 0;
}

/* A volume's pages are for their homes to limit. */
uint64_t class_excess(const struct borrower *borrower, unsigned number)
{
	const struct class_state *class = &borrower->classes.all[number];
	return min_u64(less(pages_of(class), class->max_pages), class->pages);
}

bool class_send(struct borrower *borrower, unsigned number, bool peer_knows_classes, bool moving,
		uint32_t *flags, struct class_state **grows)
{
	struct class_state *class = &borrower->classes.all[number];
	uint64_t max_pages = class->max_pages;
	*flags |= number << REF_CLASS_SHIFT;
	if (moving || max_pages == NO_MAXIMUM)
		return true;
	if (count_up_to(&class->growing, less(max_pages, pages_of(class)))) {
		*grows = class;
		return true;
	}
	*flags |= REF_SWAP;
	return max_pages && class->pages && peer_knows_classes;
}

struct placement_candidate class_candidate(const struct borrower *borrower, const struct peer *peer,
					   unsigned number)
{
	struct placement_candidate candidate = { peer->id, peer->room, peer->capacity,
						 peer->health.speed.small.mean };
	if (class_is_short(borrower, number)) {
		candidate.room = min_u64(candidate.room, peer_unassured(peer));
		candidate.capacity = peer_unassured(peer) + 1;
	}
	return candidate;
}

uint64_t classes_deficit(const struct borrower *borrower)
{
	uint64_t pages = 0;
	for (unsigned i = 0; i < CLASSES_MAX; i++)
		if (class_is_short(borrower, i))
			pages += less(borrower->classes.all[i].attainable,
				      pages_of(&borrower->classes.all[i]));
	return pages;
}

bool classes_have_maximum(const struct borrower *borrower)
{
	for (unsigned i = 0; i < CLASSES_MAX; i++)
		if (borrower->classes.all[i].max_pages != NO_MAXIMUM)
			return true;
	return false;
}

/* Minimums that are most of the catalog are not spared, or there might be nothing to let go of. */
bool classes_can_spare_minimums(const struct borrower *borrower)
{
	uint64_t spared = 0;
	for (unsigned i = 0; i < CLASSES_MAX; i++)
		spared +=
			min_u64(borrower->classes.all[i].pages, borrower->classes.all[i].min_pages);
	return spared <= shards_entries(&borrower->shards) / 2;
}

void class_abandon(void *borrower, struct entry *entry, uint64_t name)
{
	const struct borrower *self = borrower;
	const struct class_state *class = &self->classes.all[class_of_page(self, name)];
	if (!entry->tenancy || class->pages > class->min_pages)
		entry_abandon(borrower, entry, name);
}

bool classes_have_excess(const struct borrower *borrower)
{
	for (unsigned i = 0; borrower->classes.generation && i < CLASSES_MAX; i++)
		if (class_excess(borrower, i))
			return true;
	return false;
}

uint32_t class_key(const struct class_state *class, unsigned number)
{
	uint64_t key = 0;
	for (const char *at = class->rule.name; number && *at; at++)
		key = mix64(key + (uint8_t)*at);
	return number ? (uint32_t)key | 1 : 0;
}

bool peer_knows_classes(const struct peer *peer)
{
	return peer->link.state == LINK_UP && peer->quota.told_at &&
	       peer->quota.session == peer->link.session;
}

struct quota_status quota_status_at(const struct peer *peer, unsigned number)
{
	return peer_knows_classes(peer) && number < peer->quota.class_count
		       ? peer->quota.classes[number].status
		       : (struct quota_status){ 0 };
}

uint64_t peer_unassured(const struct peer *peer)
{
	return peer_knows_classes(peer) ? peer->quota.unassured : 0;
}

/* What no minimum holds yet is counted towards the classes in their order. */
void classes_weigh_minimums(struct borrower *borrower)
{
	struct classes *classes = &borrower->classes;
	uint64_t unassured = 0;
	for (unsigned i = 0; i < borrower->peers.count; i++)
		unassured += peer_unassured(&borrower->peers.at[i]);
	for (unsigned i = 0; i <= classes->named_count; i++) {
		unsigned number = i < classes->named_count ? classes->order[i] : 0;
		uint64_t min = classes->all[number].min_pages, assured = 0;
		for (unsigned at = 0; min && at < borrower->peers.count; at++) {
			struct quota_status there =
				quota_status_at(&borrower->peers.at[at], number);
			assured += (uint64_t)there.own_assured + there.volume_assured;
		}
		uint64_t more = min_u64(min - min_u64(min, assured), unassured);
		unassured -= more;
		classes->all[number].attainable = min_u64(assured + more, min);
	}
}

static void report_minimum(struct class_state *class, uint64_t now)
{
	char name[4 * sizeof(class->rule.name)];
	bool met = class->attainable == class->min_pages;
	class->unmet_since = met ? 0 : class->unmet_since ?: now;
	if (met == class->warned && (met || now >= class->unmet_since + UNMET_TOLERATED_FOR)) {
		class->warned = !met;
		text_escape(name, sizeof(name), class->rule.name);
		if (!met)
			log_warning("class %s: the pool can hold %" PRIu64
				    " MiB of its minimum of %" PRIu64
				    " MiB: lend more, or lower a minimum",
				    name, class->attainable * PAGE_BYTES / MIB,
				    (class->rule.min_bytes + MIB - 1) / MIB);
		else if (class->min_pages)
			log_info("class %s: the pool can hold its minimum again", name);
	}
}

void classes_report_minimums(struct borrower *borrower, uint64_t now)
{
	struct classes *classes = &borrower->classes;
	if (!classes->generation || now < classes->reported_at + SECOND / 2)
		return;
	classes->reported_at = now;
	classes_weigh_minimums(borrower);
	for (unsigned i = 0; i < CLASSES_MAX; i++)
		report_minimum(&classes->all[i], now);
}

unsigned borrower_class_reports(struct borrower *borrower, struct class_report rows[CLASSES_MAX])
{
	const struct classes *classes = &borrower->classes;
	pthread_mutex_lock(&borrower->lock);
	classes_weigh_minimums(borrower);
	unsigned count = classes->ruled ? classes->named_count + 1 : 0;
	for (unsigned i = 0; i < count; i++) {
		unsigned number = i < classes->named_count ? classes->order[i] : 0;
		const struct class_state *class = &classes->all[number];
		rows[i] = (struct class_report){ .rule = class->rule,
						 .number = number,
						 .pages = pages_of(class),
						 .hits = class->hits,
						 .misses = class->misses,
						 .attainable_pages = class->attainable,
						 .min_met = class->attainable == class->min_pages };
	}
	for (unsigned i = 1; count && i < CLASSES_MAX; i++) {
		const struct class_state *removed = &classes->all[i];
		if (removed->rule.name[0])
			continue;
		rows[count - 1].pages += removed->pages;
		rows[count - 1].hits += removed->hits;
		rows[count - 1].misses += removed->misses;
	}
	pthread_mutex_unlock(&borrower->lock);
	return count;
}

struct class_quota class_quota(const struct class_state *class, unsigned number)
{
	return (struct class_quota){ .key = class_key(class, number),
				     .policy = class->rule.policy,
				     .min_pages = class->min_pages,
				     .max_pages = class->max_pages };
}
