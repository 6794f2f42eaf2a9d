#include "node/control/mrc.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"
#include "cache/borrower/classes.h"
#include "cache/borrower/volume.h"
#include "common/control/control.h"
#include "common/control/curve_message.h"
#include "node/daemon.h"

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

static const char *state_name(enum profile_state state)
{
	static const char *const names[] = { [PROFILE_NONE] = "none",
					     [PROFILE_RUNNING] = "running",
					     [PROFILE_STOPPED] = "stopped",
					     [PROFILE_FULL] = "full" };
	return names[state];
}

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
	return err ? NULL : json_pack("{ss}", "profile", state_name(state));
}

/* Takes the message and the value. */
static json_t *with(json_t *message, const char *key, json_t *value)
{
	if (!json_object_set_new(message, key, value))
		return message;
	json_decref(message);
	return NULL;
}

static json_t *describe_profile(struct curves *curves, unsigned class,
				const struct curve_question *question, struct error *why)
{
	json_t *message;
	const struct profile *profile = curves_hold_profile(curves);
	if (!profile->reuse)
		message = refuse(why, "there is no exact profile; begin one with mrc --start");
	else if (profile->class != class)
		message = refuse(why, "the exact profile is of other files; "
				      "give the same --class as to mrc --start, or none");
	else
		message = with(curve_message_lru(profile->reuse, question), "profile",
			       json_string(state_name(profile->state)));
	curves_release_profile(curves);
	return message;
}

/* ---- A volume's curve ---- */

static json_t *ask_homes(void *self)
{
	struct mrc *mrc = self;
	mrc->err = 0;
	if (mrc->asked.reset)
		borrower_reset_volume_curve(mrc->borrower, mrc->asked.class);
	else
		mrc->err = borrower_volume_curve(mrc->borrower, mrc->asked.class, &mrc->curve);
	return json_object();
}

void mrc_init(struct mrc *mrc)
{
	inquiry_init(&mrc->inquiry, "curves", ask_homes, mrc);
}

void mrc_destroy(struct mrc *mrc)
{
	inquiry_destroy(&mrc->inquiry);
}

/* True once the homes have answered this question, since the request first came. Until then, *reply
 * is what to say. */
static bool homes_have_answered(struct daemon *daemon, const json_t *request,
				struct volume_question question, json_t **reply)
{
	struct mrc *mrc = &daemon->mrc;
	uint64_t ticket = (uint64_t)json_integer_value(json_object_get(request, "ticket"));
	bool running = inquiry_is_running(&mrc->inquiry);
	bool same = mrc->borrower && mrc->asked.class == question.class &&
		    mrc->asked.reset == question.reset;
	if (!running && ticket && same) {
		mrc->kept_until = 0;
		return true;
	}
	if (running) {
		mrc->kept_until = clock_now() + ANSWER_KEPT;
		ticket = same ? ticket : 0;
	} else if (clock_now() >= mrc->kept_until) {
		mrc->kept_until = clock_now() + ANSWER_KEPT;
		mrc->borrower = daemon->borrower;
		mrc->asked = question;
		ticket = inquiry_begin(&mrc->inquiry);
		if (!ticket) {
			mrc->borrower = NULL;
			*reply = NULL;
			return false;
		}
	}
	*reply = json_pack("{sI}", "ticket", (json_int_t)ticket);
	return false;
}

static json_t *describe_live(struct daemon *daemon, unsigned class, bool cluster, bool shared,
			     const struct curve_question *question, struct error *why)
{
	const struct mrc *mrc = &daemon->mrc;
	if (cluster && mrc->err == -ENOTCONN)
		return refuse(why,
			      "none of the volume's lenders answers; lendfsctl peers shows them");
	if (cluster)
		return mrc->err ? NULL
				: with(curve_message_live(&mrc->curve, question), "volume",
				       control_text(daemon->settings.volume));
	struct curve curve;
	curves_get(borrower_curves(daemon->borrower), class, clock_now(), &curve);
	if (shared)
		borrower_fit_curve(daemon->borrower, class, &mrc->curve, question->pool_pages,
				   &curve);
	return curve_message_live(&curve, question);
}

json_t *mrc_answer(void *self, const json_t *request, struct error *why)
{
	struct daemon *daemon = self;
	if (!daemon->borrower)
		return refuse(why, "it only lends, and so has no reads; ask one that has a mount");
	const char *name = json_string_value(json_object_get(request, "class"));
	const char *action = json_string_value(json_object_get(request, "action"));
	bool exact = json_is_true(json_object_get(request, "exact"));
	bool cluster = json_is_true(json_object_get(request, "cluster"));
	if (cluster && !daemon->settings.volume[0])
		return refuse(
			why,
			"its mount has no volume, so its curve is its own; leave out --cluster");
	struct curves *curves = borrower_curves(daemon->borrower);
	struct subject subject;
	if (!find_subject(daemon->borrower, name, &subject, why))
		return NULL;

	json_t *message;
	bool shared = cluster ||
		      (!exact && !action && borrower_reads_volume(daemon->borrower, subject.class));
	if (shared &&
	    !homes_have_answered(daemon, request, (struct volume_question){ subject.class, action },
				 &message))
		return message;
	if (action && !exact && !strcmp(action, "reset"))
		borrower_forget_volume_reads(daemon->borrower, subject.class);
	if (action)
		return act(curves, action, subject.class, exact, why);

	uint64_t sizes[CURVE_REQUEST_SIZES_MAX];
	struct curve_question question = { sizes, 0, true, subject.pool_pages };
	if (!take_sizes(json_object_get(request, "at"), sizes, &question.size_count))
		return refuse(why, "the sizes are too many, or are not numbers of pages");
	message = exact ? describe_profile(curves, subject.class, &question, why)
			: describe_live(daemon, subject.class, cluster, shared, &question, why);
	message = with(message, "mount", control_text(daemon->plan.mountpoint));
	return with(message, "class", name ? control_text(name) : json_null());
}
