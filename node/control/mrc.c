#include "node/control/mrc.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "cache/borrower/classes.h"
#include "cache/borrower/volume.h"
#include "common/control/control.h"
#include "common/control/curve_message.h"

#define ANSWER_KEPT (100 * MILLISECOND)

/* The mount, or one class of its files. */
struct subject {
	unsigned class;
	uint64_t pool_pages;
};

static json_t *refuse(struct error *why, const char *words)
{
	error_write(why, "%s", words);
	return NULL;
}

static bool find_subject(struct borrower *borrower, const char *name, struct subject *out,
			 struct error *why)
{
	struct class_report rows[CLASSES_MAX];
	unsigned count = name ? borrower_class_reports(borrower, rows) : 0;
	struct pool_size pool = borrower_pool_size(borrower);
	*out = (struct subject){ CURVE_MOUNT, pool.held + pool.room };
	for (const struct class_report *row = rows; row < rows + count; row++) {
		if (strcmp(row->rule.name, name) != 0)
			continue;
		uint64_t most = row->rule.never ? 0 : row->rule.max_bytes / PAGE_BYTES;
		*out = (struct subject){ row->number, min_u64(row->pages + pool.room, most) };
		return true;
	}
	if (!name || !strcmp(name, DEFAULT_CLASS))
		return true;
	error_write(why, "there is no class \"%.80s\"; lendfsctl stats lists them", name);
	return false;
}

static bool take_sizes(const json_t *list, uint64_t *sizes, unsigned *count)
{
	if (list && (!json_is_array(list) || json_array_size(list) > CURVE_REQUEST_SIZES_MAX))
		return false;
	for (*count = 0; *count < json_array_size(list); ++*count) {
		const json_t *size = json_array_get(list, *count);
		sizes[*count] = (uint64_t)json_integer_value(size);
		if (!json_is_integer(size) || sizes[*count] > CURVE_PAGES_MAX)
			return false;
	}
	return true;
}

static const char *const state_names[] = { [PROFILE_NONE] = "none",
					   [PROFILE_RUNNING] = "running",
					   [PROFILE_STOPPED] = "stopped",
					   [PROFILE_FULL] = "full" };

static json_t *act(struct curves *curves, const char *action, unsigned class, bool exact,
		   struct error *why)
{
	int err = 0;
	if (!strcmp(action, "start"))
		err = curves_start_profile(curves, class);
	else if (!strcmp(action, "stop"))
		curves_stop_profile(curves);
	else if (strcmp(action, "reset") != 0)
		return refuse(why, "the action is none of start, stop and reset");
	else if (exact)
		err = curves_reset_profile(curves);
	else
		curves_reset(curves, class);
	enum profile_state state = curves_hold_profile(curves)->state;
	curves_release_profile(curves);
	return err ? NULL : json_pack("{ss}", "profile", state_names[state]);
}

static json_t *describe_profile(struct curves *curves, unsigned class,
				const struct curve_request *wanted, struct error *why)
{
	json_t *message = NULL;
	const struct profile *profile = curves_hold_profile(curves);
	if (!profile->reuse)
		refuse(why, "there is no exact profile; begin one with mrc --start");
	else if (profile->class != class)
		refuse(why, "the exact profile is of other files; "
			    "give the same --class as to mrc --start, or none");
	else
		message = curve_message_lru(profile->reuse, wanted);
	field_set(&message, "profile", json_string(state_names[profile->state]));
	curves_release_profile(curves);
	return message;
}

/* ---- A volume's curve ---- */

static void ask_homes(void *self)
{
	struct mrc *mrc = self;
	mrc->err = 0;
	if (mrc->reset)
		borrower_reset_volume_curve(mrc->borrower, mrc->class);
	else
		mrc->err = borrower_volume_curve(mrc->borrower, mrc->class, &mrc->curve);
}

/* True once the homes have answered about this class, since the request first came. Until then,
 * *reply is what to say. The ticket is 1 once they have been asked on its behalf. */
static bool homes_have_answered(struct mrc *mrc, bool ticket, unsigned class, bool reset,
				json_t **reply)
{
	bool same = mrc->task && mrc->class == class && mrc->reset == reset;
	if (async_task_is_running(mrc->task)) {
		mrc->kept_until = clock_now() + ANSWER_KEPT;
		ticket &= same;
	} else if (ticket && same) {
		mrc->kept_until = 0;
		return true;
	} else if (clock_now() >= mrc->kept_until) {
		mrc->kept_until = clock_now() + ANSWER_KEPT;
		mrc->class = class;
		mrc->reset = reset;
		ticket = !async_task_call(&mrc->task, "curves", ask_homes, mrc);
	}
	*reply = mrc->task ? json_pack("{si}", "ticket", ticket) : NULL;
	return false;
}

static json_t *describe_volume(const struct mrc *mrc, const struct curve_request *wanted,
			       struct error *why)
{
	if (mrc->err == -ENOTCONN)
		return refuse(why,
			      "none of the volume's lenders answers; lendfsctl peers shows them");
	json_t *message = mrc->err ? NULL : curve_message_live(&mrc->curve, wanted);
	field_set(&message, "volume", control_text(mrc->volume));
	return message;
}

static json_t *describe_live(struct mrc *mrc, unsigned class, bool shared,
			     const struct curve_request *wanted)
{
	struct curve curve;
	curves_get(borrower_curves(mrc->borrower), class, clock_now(), &curve);
	if (shared)
		borrower_fit_curve(mrc->borrower, class, &mrc->curve, wanted->pool_pages, &curve);
	return curve_message_live(&curve, wanted);
}

json_t *mrc_answer(struct mrc *mrc, const json_t *request, struct error *why)
{
	if (!mrc->borrower)
		return refuse(why, "it only lends, and so has no reads; ask one that has a mount");
	const char *name = field_string(request, "class");
	const char *action = field_string(request, "action");
	bool exact = field_flag(request, "exact");
	bool cluster = field_flag(request, "cluster");
	if (cluster && !mrc->volume[0])
		return refuse(
			why,
			"its mount has no volume, so its curve is its own; leave out --cluster");
	struct curves *curves = borrower_curves(mrc->borrower);
	struct subject subject;
	if (!find_subject(mrc->borrower, name, &subject, why))
		return NULL;

	json_t *message;
	bool shared = cluster ||
		      (!exact && !action && borrower_reads_volume(mrc->borrower, subject.class));
	if (shared && !homes_have_answered(mrc, field_integer(request, "ticket"), subject.class,
					   action, &message))
		return message;
	if (action && !exact && !strcmp(action, "reset"))
		borrower_forget_volume_reads(mrc->borrower, subject.class);
	if (action)
		return act(curves, action, subject.class, exact, why);

	uint64_t sizes[CURVE_REQUEST_SIZES_MAX];
	struct curve_request wanted = { sizes, 0, true, subject.pool_pages };
	if (!take_sizes(json_object_get(request, "at"), sizes, &wanted.size_count))
		return refuse(why, "the sizes are too many, or are not numbers of pages");
	message = exact	    ? describe_profile(curves, subject.class, &wanted, why)
		  : cluster ? describe_volume(mrc, &wanted, why)
			    : describe_live(mrc, subject.class, shared, &wanted);
	field_set(&message, "mount", control_text(mrc->mountpoint));
	field_set(&message, "class", name ? control_text(name) : json_null());
	return message;
}
