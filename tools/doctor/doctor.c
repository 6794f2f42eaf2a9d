/* lendfsctl doctor: looks for what keeps this node from working well, and says how to fix it. */
#include "tools/doctor/doctor.h"

#include <stdarg.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "base/path.h"
#include "common/cluster/identity.h"
#include "common/system/version.h"
#include "tools/cli/daemons.h"
#include "tools/cli/progress.h"

static const char *const severity_names[] = { "ok", "note", "warning", "fault" };

json_t *finding(struct doctor *doctor, const char *check, enum severity severity,
		const char *format, ...)
{
	char text[PATH_MAX];
	va_list arguments;
	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	char *fix = severity == FINE ? NULL : strrchr(text, '\n');
	if (fix)
		*fix++ = '\0';

	doctor->counts[severity]++;
	json_t *found =
		json_pack("{sssssoso}", "check", check, "status", severity_names[severity],
			  "message", json_text(text), "fix", fix ? json_text(fix) : json_null());
	if (!doctor->invocation->json) {
		printf("%-8s %-8s %s\n", severity == FAULT ? "FAULT" : severity_names[severity],
		       check, printable(text).text);
		if (fix)
			printf("%17s Fix: %s\n", "", printable(fix).text);
		fflush(stdout);
	}
	return json_array_append_new(doctor->findings, found) ? NULL : found;
}

/* ---- Daemons ---- */

static void ask_daemon(struct doctor *doctor, const char *socket, bool named)
{
	struct error why;
	json_t *stats;
	int err = client_ask(socket, "stats", &stats, &why);
	if (err && (named || !client_daemon_is_gone(err)))
		finding(doctor, "daemon", FAULT, "%s", why.text);
	if (err)
		return;
	json_array_append_new(doctor->daemons, stats);
	const char *node = field_string(stats, "node") ?: "?",
		   *mount = field_string(stats, "mount");
	const char *version = field_string(stats, "version") ?: "?";
	long long pid = field_integer(stats, "pid");
	if (strcmp(version, LENDFS_VERSION) != 0)
		finding(doctor, "daemon", WARNING,
			"process %lld runs lendfs %s, and " LENDFS_VERSION " is installed.\n"
			"Restart it when its mount can be spared.",
			pid, version);
	else
		finding(doctor, "daemon", FINE, "process %lld is %s, and %s%s", pid, node,
			mount ? "serves " : "only lends", mount ?: "");
}

static bool picks_a_daemon(const struct invocation *invocation)
{
	return invocation->socket || invocation->mount;
}

static void check_daemons(struct doctor *doctor)
{
	char socket[PATH_MAX];
	struct error why;
	size_t earlier = json_array_size(doctor->findings);
	if (!picks_a_daemon(doctor->invocation)) {
		json_t *sockets = control_sockets(NULL);
		for (size_t i = 0; i < json_array_size(sockets); i++)
			ask_daemon(doctor, json_string_value(json_array_get(sockets, i)), false);
		json_decref(sockets);
		if (json_array_size(doctor->findings) == earlier)
			finding(doctor, "daemon", NOTE,
				"no lendfs daemon of this user is running.\n"
				"Start one with lendfs DIR or lendfs --lend-only%s.",
				geteuid() ? ", or run doctor as root" : "");
	} else if (!doctor->paths_answer && doctor->invocation->mount) {
		return;
	} else if (daemons_pick(doctor->invocation, socket, &why)) {
		finding(doctor, "daemon", FAULT, "%s", why.text);
	} else {
		ask_daemon(doctor, socket, true);
	}
}

static bool serves(const json_t *stats, const char *path)
{
	char resolved[PATH_MAX];
	path_resolve(path, resolved);
	return field_string(stats, "mount") &&
	       path_within(printable(resolved).text, field_string(stats, "mount"));
}

/* The one that was named or serves the first DIR; else one of those that run, if their config is
 * the same. -c asks about a file, whoever uses it. */
static const json_t *daemon_meant(const struct doctor *doctor)
{
	const struct invocation *invocation = doctor->invocation;
	const json_t *stats, *meant = json_array_get(doctor->daemons, 0);
	if (picks_a_daemon(invocation))
		return meant;
	if (invocation->config)
		return NULL;
	size_t i;
	bool alike = true;
	json_array_foreach (doctor->daemons, i, stats) {
		if (doctor->paths_answer && invocation->operand_count &&
		    serves(stats, invocation->operands[0]))
			return stats;
		alike &= field_is(stats, "config", field_text(meant, "config"));
		if (!field_string(meant, "listen"))
			meant = stats;
	}
	return alike ? meant : NULL;
}

static bool has_peer_fault(const struct doctor *doctor, const char *name)
{
	for (size_t i = 0; i < json_array_size(doctor->findings); i++) {
		const json_t *found = json_array_get(doctor->findings, i);
		if (field_is(found, "peer", name) &&
		    field_is(found, "status", severity_names[FAULT]))
			return true;
	}
	return false;
}

/* A daemon may have been started with other settings than the file's. */
static void check_daemons_view(struct doctor *doctor, const json_t *stats)
{
	const json_t *peers = json_object_get(stats, "peers");
	const char *node = field_string(stats, "node") ?: "?";
	for (size_t i = 0; i < json_array_size(peers); i++) {
		const json_t *peer = json_array_get(peers, i);
		const char *name = field_string(peer, "name") ?: "?",
			   *state = field_text(peer, "state");
		bool refused = !strcmp(state, "refused");
		const char *cause = field_text(peer, "cause"); /* none until it has been tried */
		if ((refused || (!strcmp(state, "down") && *cause)) &&
		    !has_peer_fault(doctor, name))
			finding(doctor, "daemon", refused ? FAULT : WARNING,
				"the daemon %s finds %s %s: %s.\nIt tries again every 5 s. If the "
				"config or the secret has changed, run lendfsctl reload.",
				node, name, state, cause);
	}
	long long rejected = field_integer(json_object_get(stats, "gets"), "rejected");
	if (rejected)
		finding(doctor, "daemon", WARNING,
			"%lld pages came back to %s damaged, and were read from the store instead.\n"
			"If that number grows, test the network and the lenders' RAM.",
			rejected, node);
}

/* ---- The config and the secret ---- */

/* A daemon that was started before its config was written goes by a name that is not in it. */
static const char *name_of_daemon(const struct doctor *doctor, const json_t *daemon)
{
	const char *name = field_string(daemon, "node");
	bool listed = name && config_find_peer(&doctor->config, name);
	return listed || picks_a_daemon(doctor->invocation) ? name : NULL;
}

static void check_identity(struct doctor *doctor, const json_t *daemon)
{
	const char *name =
		invocation_option(doctor->invocation, "name") ?: name_of_daemon(doctor, daemon);
	struct config overrides = { 0 };
	struct identity_machine machine;
	struct error why;
	identity_describe_machine(&machine);
	if (name && config_assign(&overrides, settings_find_key("name"), name, "", &why)) {
		finding(doctor, "config", FAULT, "%s", why.text);
		config_free(&overrides);
	}
	static const char *const running[] = { "secret_file", "listen" }; /* -o may have set them */
	for (size_t i = 0; i < COUNT_OF(running) && !doctor->invocation->config; i++)
		if (field_string(daemon, running[i]))
			config_assign(&overrides, settings_find_key(running[i]),
				      field_string(daemon, running[i]), "", &why);
	if (identity_resolve(&doctor->config, &overrides, &machine, NULL, &doctor->settings, &why))
		finding(doctor, "config", NOTE,
			"%.*s\nStart each with -o name=NAME, and give doctor --name NAME.",
			(int)strcspn(why.text, "\n"), why.text);
	else if (doctor->config.peer_count && doctor->settings.listen.mode != LISTEN_AT)
		finding(doctor, "config", WARNING,
			"this machine, %s, does not listen, so it borrows without lending.\n"
			"If it should lend, add it to [peers], or set name under [node].",
			doctor->settings.name);
	config_free(&overrides);
}

static void check_config(struct doctor *doctor)
{
	const struct invocation *invocation = doctor->invocation;
	const json_t *daemon = doctor->meant = daemon_meant(doctor);
	const char *path = invocation->config ?: field_string(daemon, "config");
	struct error why;
	if (config_load(&doctor->config, path, &why)) {
		finding(doctor, "config", FAULT, "%s%s", why.text,
			strchr(why.text, '\n') ? "" : "\nCorrect that line.");
		config_free(&doctor->config);
	} else if (doctor->config.peer_count) {
		finding(doctor, "config", FINE, "%s is sound, with %u in [peers]",
			path ?: DEFAULT_CONFIG_FILE, doctor->config.peer_count);
	} else if (!path && !daemon && json_array_size(doctor->daemons)) {
		finding(doctor, "config", NOTE,
			"no config is checked, as the daemons run with different ones.\n"
			"Pick one with --mount DIR, -s SOCKET or -c FILE.");
	} else {
		path = path ?: DEFAULT_CONFIG_FILE;
		finding(doctor, "config", WARNING,
			"%s %s, so there is no pool.\n"
			"Write one with lendfsctl init HOST..., or name the one in use with -c.",
			path, access(path, F_OK) ? "does not exist" : "lists no peers");
	}
	check_identity(doctor, daemon);
}

static void check_secret(struct doctor *doctor)
{
	if (!doctor->config.peer_count && doctor->settings.listen.mode != LISTEN_AT)
		return;
	struct error why;
	const char *path = doctor->settings.secret_file;
	doctor->secret_sound = !secrets_read(path, &doctor->secrets, &why);
	if (!doctor->secret_sound)
		finding(doctor, "secret", FAULT, "%s", why.text);
	else if (doctor->secrets.count > 1)
		finding(doctor, "secret", NOTE,
			"a second secret is accepted.\nOnce every node has the new one, remove "
			"%s" ACCEPTED_SUFFIX " and run lendfsctl reload.",
			path);
	else
		finding(doctor, "secret", FINE, "%s is long enough, and closed to others", path);
}

/* ---- The command ---- */

static int conclude(const struct doctor *doctor, struct error *why)
{
	unsigned faults = doctor->counts[FAULT], warnings = doctor->counts[WARNING];
	if (doctor->invocation->json)
		json_print(json_pack("{sbsisisO}", "ok", !faults, "faults", faults, "warnings",
				     warnings, "findings", doctor->findings));
	else if (!faults)
		printf("\nNo faults; %u %s.\n", warnings, warnings == 1 ? "warning" : "warnings");
	fflush(stdout);
	return faults ? error_set(why, -EIO, "found %u %s.", faults,
				  faults == 1 ? "fault" : "faults")
		      : 0;
}

static int run_doctor(const struct invocation *invocation, struct error *why)
{
	struct doctor doctor = { .invocation = invocation,
				 .findings = json_array(),
				 .daemons = json_array() };
	log_silence(); /* what the network would log becomes a finding */
	doctor.paths_answer = check_named_paths(&doctor);
	check_daemons(&doctor);
	check_fuse(&doctor);
	check_config(&doctor);
	check_secret(&doctor);
	check_rdma(&doctor);
	check_locked_memory(&doctor);
	if (doctor.paths_answer)
		check_mounts(&doctor);
	check_peers(&doctor);
	for (size_t i = 0; i < json_array_size(doctor.daemons); i++)
		check_daemons_view(&doctor, json_array_get(doctor.daemons, i));

	int err = conclude(&doctor, why);
	secrets_wipe(&doctor.secrets);
	config_free(&doctor.config);
	json_decref(doctor.daemons);
	json_decref(doctor.findings);
	return err;
}

const struct cli_command command_doctor = {
	.name = "doctor",
	.summary = "check this node, its mounts and its peers, and say what to fix",
	.operands = "[DIR...]",
	.configured = true,
	.options = { { "name", "NODE", "which of the config's nodes this machine is" } },
	.run = run_doctor,
};
