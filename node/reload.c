#include "node/reload.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "base/clock.h"
#include "base/log.h"
#include "common/cluster/identity.h"
#include "common/control/control.h"
#include "common/system/process.h"
#include "node/daemon.h"

#define STOPPING_TIMEOUT (2 * SECOND)

/* When a secret is replaced outright, the other nodes have this long to follow. */
#define REPLACED_SECRET_GRACE (600 * SECOND)

/* What has been read, and is sound as far as reading can tell. */
struct reload_input {
	struct config config;
	struct settings settings;
	struct secrets secrets; /* there are none if the node has no peers and does not listen */
	struct peer_list list;
	struct class_set classes; /* this mount's */
};

struct reload_task {
	struct async_task task;
	uint64_t ticket;
	struct daemon_options options; /* for its paths and overrides */
	bool had_peers, listens;
	struct local_node local;
	int err;
	struct error why;
	struct reload_input fresh;
};

static int read_config(struct reload_task *job)
{
	const char *path = job->options.config_file;
	/* A default file that has vanished is a mistake, and no wish to leave the cluster. */
	if (!path && job->had_peers)
		path = DEFAULT_CONFIG_FILE;
	struct stat status;
	if (path && !stat(path, &status) && !S_ISREG(status.st_mode))
		return error_set(&job->why, -EINVAL,
				 "%s is not a regular file, so it cannot be read again.\n"
				 "Start lendfs with -c and a file.",
				 path);
	return config_load(&job->fresh.config, path, &job->why);
}

static int read_all(struct reload_task *job)
{
	struct reload_input *fresh = &job->fresh;
	struct identity_machine machine;
	identity_describe_machine(&machine);
	machine.known_as = job->local.name;
	int err = read_config(job)
			  ?: identity_resolve(&fresh->config, job->options.overrides, &machine,
					      job->options.mountpoint, &fresh->settings, &job->why);
	if (err)
		return err;
	const struct local_node local = local_node_of(&fresh->settings);
	bool alone =
		fresh->config.peer_count == (config_find_peer(&fresh->config, local.name) != NULL);
	if (!alone || job->listens || local.listen.mode == LISTEN_AT)
		err = secrets_read(fresh->settings.secret_file, &fresh->secrets, &job->why);
	if (err == -ENOENT && alone && !job->listens &&
	    !strcmp(fresh->settings.secret_file, DEFAULT_SECRET_FILE))
		err = 0; /* as at the start */
	if (err)
		return err;
	if (peer_list_init(&fresh->list, &fresh->config, &local))
		return error_set(&job->why, -ENOMEM, "out of memory while listing the peers.");
	peer_list_look_up(&fresh->list);
	const char *mountpoint = job->options.mountpoint;
	return mountpoint ? config_class_select(&fresh->config.classes, mountpoint, &fresh->classes,
						&job->why)
			  : 0;
}

static void run_task(struct async_task *task)
{
	struct reload_task *job = container_of(task, struct reload_task, task);
	job->err = read_all(job);
}

static void destroy_task(struct async_task *task)
{
	struct reload_task *job = container_of(task, struct reload_task, task);
	config_free(&job->fresh.config);
	secrets_wipe(&job->fresh.secrets);
	peer_list_free(&job->fresh.list);
	class_set_free(&job->fresh.classes);
	free(job);
}

static struct async_task *start_task(const struct daemon *daemon)
{
	struct reload_task *job = calloc(1, sizeof(*job));
	if (!job)
		return NULL;
	job->task.run = run_task;
	job->task.destroy = destroy_task;
	job->ticket = daemon->reload.asked;
	job->options = daemon->options;
	job->had_peers = daemon->membership.list.count;
	job->listens = daemon->port.listening || daemon->port.taken;
	job->local = daemon->membership.list.local;
	return async_task_start(&job->task, "reload") ? NULL : &job->task;
}

/* While a replaced secret has its grace, no other withdrawn secret's connections end either. */
static void apply_secrets(struct daemon *daemon, const struct reload_input *fresh)
{
	memcpy(daemon->settings.secret_file, fresh->settings.secret_file, PATH_MAX);
	if (!fresh->secrets.count)
		return;
	if (secrets_replace(&daemon->secrets, &fresh->secrets))
		daemon->reload.expel_at = clock_now() + REPLACED_SECRET_GRACE;
	else if (!daemon->secrets.retired.size)
		daemon->reload.expel_at = clock_now();
	daemon_use_secrets(daemon);
}

static void apply_peers(struct daemon *daemon, struct reload_input *fresh)
{
	daemon_use_peers(daemon);
	port_tick(daemon, clock_now());

	/* A node that is struck off goes on listening, for the peers that still list it. */
	struct listening *listen = &fresh->settings.listen;
	const struct peer_table_row *own = &daemon->membership.table.at[OWN_PEER_ID];
	if (listen->automatic &&
	    (listen->mode != LISTEN_AT || fresh->settings.name_is_guess || strchr(own->name, '@')))
		*listen = daemon->settings.listen;
}

/* A running lender cannot grow beyond the size that it was made for. */
static void apply_lend(struct daemon *daemon, struct amount lend)
{
	struct lending *lending = &daemon->lending;
	struct amount before = daemon->settings.lend;
	uint64_t bytes = amount_bytes(lend, process_memory_bytes());
	if ((lend.bytes == before.bytes && lend.millionths == before.millionths) ||
	    ((lending->loan || lending->process) && bytes > lending->options.most_bytes))
		return;
	daemon->settings.lend = lend;
	lending->settings.limit_bytes = bytes;
	lending_follow(lending);
}

/* What can fail comes first. The keys that are applied are copied to daemon->settings, and any that
 * then differs is reported as needing a restart. */
static int apply_all(struct daemon *daemon, struct reload_input *fresh, struct error *why)
{
	/* A node that had no peers has yet to start its network, which idles until it has some. */
	int err = fresh->secrets.count && !daemon->net_started ? daemon_start_net(daemon, why) : 0;
	err = err ?: membership_replace(&daemon->membership, &fresh->list, why);
	if (err)
		return err;
	apply_secrets(daemon, fresh);
	apply_peers(daemon, fresh);
	apply_lend(daemon, fresh->settings.lend);
	if (daemon->fs)
		fs_set_classes(daemon->fs, daemon->borrower, &fresh->classes);
	return 0;
}

/* As --check prints them, for the caller to free. */
static char *print(const struct settings *settings)
{
	char *text = NULL;
	size_t bytes;
	FILE *out = open_memstream(&text, &bytes);
	if (out) {
		settings_print(settings, out);
		fclose(out);
	}
	return text;
}

/* The keys whose values differ. */
static json_t *differences(const struct settings *a, const struct settings *b)
{
	json_t *keys = json_array();
	char *texts[] = { print(a), print(b) }, *rests[] = { texts[0], texts[1] };
	while (rests[0] && rests[1]) {
		const char *line = strsep(&rests[0], "\n");
		if (strcmp(line, strsep(&rests[1], "\n")) != 0)
			json_array_append_new(keys, json_stringn(line, strcspn(line, " ")));
	}
	free(texts[0]);
	free(texts[1]);
	return keys;
}

static json_t *peer_names(const struct peer_table *table)
{
	json_t *names = json_object();
	for (unsigned i = 0; i < table->id_count; i++)
		if (peer_table_has_peer(table, i))
			json_object_set_new(names, table->at[i].name, json_true());
	return names;
}

static json_t *names_but(json_t *names, const json_t *others)
{
	json_t *rest = json_array(), *unused;
	const char *name;
	json_object_foreach (names, name, unused)
		if (!json_object_get(others, name))
			json_array_append_new(rest, json_string(name));
	return rest;
}

static json_t *refusal(struct error *why)
{
	size_t cause_bytes = strcspn(why->text, "\n");
	const char *fix = why->text + cause_bytes + (why->text[cause_bytes] != '\0');
	why->text[cause_bytes] = '\0';
	log_error("not reloaded: %s %s", why->text, fix);
	return json_pack("{sb so so}", "reloaded", false, "cause", control_text(why->text), "fix",
			 control_text(fix));
}

static json_t *apply(struct daemon *daemon, struct reload_task *job)
{
	struct reload_input *fresh = &job->fresh;
	const struct settings before = daemon->settings;
	json_t *had = peer_names(&daemon->membership.table);
	if (job->err || apply_all(daemon, fresh, &job->why)) {
		json_decref(had);
		return refusal(&job->why);
	}
	json_t *has = peer_names(&daemon->membership.table);
	json_t *restart = differences(&daemon->settings, &fresh->settings);
	unsigned count = daemon->membership.table.peer_count;
	log_info("reloaded, with %u peer%s", count, count == 1 ? "" : "s");
	for (size_t i = 0; i < json_array_size(restart); i++)
		log_warning("the new value of %s needs a restart",
			    json_string_value(json_array_get(restart, i)));
	json_t *outcome = json_pack("{sb si so so so so si}", "reloaded", true, "peers", count,
				    "added", names_but(has, had), "removed", names_but(had, has),
				    "changed", differences(&before, &daemon->settings),
				    "needs_restart", restart, "secrets", fresh->secrets.count);
	json_decref(had);
	json_decref(has);
	return outcome;
}

static void conclude(struct reload *reload, uint64_t ticket, json_t *outcome)
{
	json_decref(reload->outcome);
	reload->outcome = outcome;
	reload->answered = ticket;
}

uint64_t reload_tick(struct daemon *daemon, uint64_t now)
{
	struct reload *reload = &daemon->reload;
	if (reload->task && reload->task->done) {
		struct reload_task *job = container_of(reload->task, struct reload_task, task);
		conclude(reload, job->ticket, apply(daemon, job));
		async_task_join(&reload->task);
	}
	if (!reload->task && reload->answered < reload->asked) {
		struct error why = { "out of memory, threads or descriptors.\nTry again." };
		reload->task = start_task(daemon);
		if (!reload->task)
			conclude(reload, reload->asked, refusal(&why));
	}
	if (reload->expel_at && now >= reload->expel_at) {
		daemon->lending.settings.expulsions++;
		lending_follow(&daemon->lending);
		net_expel(daemon->net);
		if (daemon->secrets.retired.size) {
			secret_wipe(&daemon->secrets.retired);
			daemon_use_secrets(daemon);
		}
		reload->expel_at = 0;
	}
	return reload->expel_at ?: NEVER;
}

bool reload_destroy(struct reload *reload)
{
	json_decref(reload->outcome);
	if (reload->task && !async_task_wait(reload->task, clock_now() + STOPPING_TIMEOUT))
		return false;
	async_task_join(&reload->task);
	return true;
}
