/* The config file and the command line, as people type them. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/path.h"
#include "base/util.h"
#include "cache/borrower/borrower.h"
#include "common/cluster/identity.h"
#include "common/config/syntax.h"
#include "node/arguments.h"

#define PEERS "[peers]\na = 192.0.2.1\nb = b.example:7000\nc = [2001:db8::3]:7411\n"
#define CLEAN PEERS "[node]\nlend = 2G\nlend_memory = pinned\n[cache]\nencrypt = off\n"

static const struct config no_overrides;
static struct error why;
static unsigned lookups;

/* The machine has one address, which one name also stands for. */
static bool owns(const char *host, bool resolve)
{
	lookups += resolve;
	return !strcmp(host, "192.0.2.1") || (resolve && !strcmp(host, "alias.example"));
}

static int settle(const char *text, const char *hostname, const char *mountpoint,
		  struct settings *out)
{
	struct config config = { 0 };
	struct identity_machine machine = { .owns = owns };
	snprintf(machine.hostname, sizeof(machine.hostname), "%s", hostname);
	int err = config_parse(&config, "f.conf", text, strlen(text), &why);
	if (!err)
		err = identity_resolve(&config, &no_overrides, &machine, mountpoint, out, &why);
	config_free(&config);
	return err;
}

static char *checked(const char *text)
{
	char *output;
	size_t size;
	struct config config = { 0 };
	struct settings settings = { 0 };
	if (config_parse(&config, "f.conf", text, strlen(text), &why))
		fail_msg("%s", why.text);
	config_resolve(&config, &no_overrides, "a", NULL, &settings);
	FILE *out = open_memstream(&output, &size);
	settings_print(&settings, out);
	config_print_peers(&config, out);
	fclose(out);
	config_free(&config);
	return output;
}

static void expect_same(const char *clean, const char *typed)
{
	char *expected = checked(clean), *got = checked(typed);
	assert_string_equal(got, expected);
	free(expected);
	free(got);
}

static void expect_words(const char *start, const char *part)
{
	if (strncmp(why.text, start, strlen(start)) != 0 || !strstr(why.text, part))
		fail_msg("expected \"%s ... %s\", not: %s", start, part, why.text);
}

static void expect_fault(const char *text, const char *place, const char *words)
{
	struct settings settings = { 0 };
	if (settle(text, "host", NULL, &settings) != -EINVAL)
		fail_msg("accepted: %s", text);
	expect_words(place, words);
}

static void settings_print_in_one_form(void **state)
{
	(void)state;
	char *output = checked(CLEAN);
	assert_string_equal(output, "name = auto\nlisten = auto\nsecret_file = /etc/lendfs/secret\n"
				    "control = auto\nlend = 2G\nlend_memory = pinned\n"
				    "transport = auto\nmetrics = off\nstrategy = non-inclusive\n"
				    "filter = auto\nfallback = auto\nencrypt = off\nvolume = none\n"
				    "outside_changes = check\nkernel_features = auto\n"
				    "peers.a = 192.0.2.1:7411\n"
				    "peers.b = b.example:7000\npeers.c = [2001:db8::3]:7411\n");
	free(output);
}

static void the_way_a_file_was_saved_changes_nothing(void **state)
{
	(void)state;
	static const char *const forms[] = {
		"\ufeff" CLEAN,
		PEERS "[node]\r\nlend = 2G\r\nlend_memory = pinned\r[cache]\r\nencrypt = off",
		PEERS
		"  [ node ]\n\tlend\t=\t2G \n    lend_memory=pinned\n \n[cache]\n encrypt: off\n",
		PEERS "[NODE]\nLend = 2g\nLEND-MEMORY = Pinned\n[Cache]\nENCRYPT = No\n",
		PEERS
		"[node]\nlend = \"2 GiB\"\nlend_memory = 'pinned'\n[cache]\nencrypt = \u201cfalse\u201d\n",
		PEERS
		"[node] # it's\nlend = 2gb ; \"\nlend_memory = \"pinned\"#x\n;\n[cache];\nencrypt = 0\n",
		PEERS
		"[node]\nlend\u00a0=\u00a02048M\nlend_memory = pinned\n[cache]\nencrypt = off\nvolume =\n",
		"[peers]\nA = '192.0.2.1:7411'\nB = B.Example:7000\nc = 2001:DB8:0::3\n"
		"[cache]\nencrypt = off\nfallback = yes\n[node]\nlend = 2147483648\n"
		"lend_memory = pinned\nmetrics = off\n",
	};
	for (size_t i = 0; i < COUNT_OF(forms); i++)
		expect_same(CLEAN, forms[i]);
	expect_same("[node]\nlend = 1536M", "[node]\nlend = 1.5 G");
	expect_same("[node]\nmetrics = off", "[node]\nmetrics =");
	expect_same("[node]\nlend = 0", "[node]\nlend = 0 %");
	expect_same("[cache]\nfilter = on", "[cache]\nfilter = TRUE");
}

static void a_comment_may_be_of_any_length_but_a_value_may_not(void **state)
{
	(void)state;
	static char filler[3 * SYNTAX_LINE_MAX], text[2 * sizeof(filler) + 100];
	memset(filler, 'x', sizeof(filler) - 1);
	snprintf(text, sizeof(text), "#%s\n[node]\nlend = 1G # %s\n", filler, filler);
	expect_same("[node]\nlend = 1G", text);
	snprintf(text, sizeof(text), "#%s\n[node]\ncontrol = /%s\n", filler, filler);
	expect_fault(text, "f.conf:3: ", "too long");
}

static void a_path_keeps_its_case_spaces_and_hashes(void **state)
{
	(void)state;
	struct settings settings = { 0 };
	assert_int_equal(settle("[node]\ncontrol = /Run/a#1;b's c\nsecret_file = \"/x #y\" # z",
				"host", NULL, &settings),
			 0);
	assert_string_equal(settings.control, "/Run/a#1;b's c");
	assert_string_equal(settings.secret_file, "/x #y");
}

static void each_fault_is_named_with_its_line(void **state)
{
	(void)state;
	static const struct {
		const char *text, *words;
	} faults[] = {
		{ "[node]\nlend_memroy = lazy", "did you mean \"lend_memory\"" },
		{ "[node]\r\nzzzzzz = 1", "unknown key" },
		{ "[node]\nlend = 2 Gigs", "unknown unit" },
		{ "[node]\nlend = 1,5G", "unknown unit" },
		{ "[node]\nlend = -1G", "not a size" },
		{ "[node]\nlend = 1e3M", "not a size" },
		{ "[node]\nlend = 50", "no unit" },
		{ "[node]\nlend = 100.1%", "more than 100%" },
		{ "[node]\nlend = 99999999999999999999T", "more than 1024T" },
		{ "[node]\nlend =", "no value" },
		{ "[node]\nlend 2G", "neither a heading nor a setting" },
		{ "[node]\nlend = \"2G", "not closed" },
		{ "[node]\ntransport = yes", "auto, rdma, tcp" },
		{ "[node]\nsecret_file = secret", "absolute" },
		{ "[node]\nfilter = on", "under [cache]" },
		{ "[node]\nmetrics = 127.0.0.1", "not an address with a port" },
		{ "[cache]\nvolume = my/data", "cannot name a volume" },
		{ "\n[class index]", "has no path" },
		{ "\n[class index]\nmin = 1G\n[class other]\npath = x", "has no path" },
		{ "\n[class]", "needs a name" },
		{ "[class default]\n[class default]", "twice" },
		{ "[class default]\npath = *.db", "another name" },
		{ "[class a]\npath = ../x", "can match no file" },
		{ "[class a]\nmin = 10%", "Give a size" },
		{ "[class a]\nmax = lots", "not a size" },
		{ "[class a]\npolicy = fifo", "lru, mru" },
		{ "[class a]\nminimum = 1G", "path, min, max and policy" },
		{ "[class a]\nlend = 1G", "under [node]" },
		{ "[cache]\nmax = 1G", "under [class NAME]" },
		{ "[node other*]\nlend = lots", "not a size" },
		{ "[node a*]\nname = b", "cannot be set" },
		{ "[mount /data]\nlend = 0", "under [node]" },
		{ "\n[mount data]", "absolute" },
		{ "\n[node a, b]", "one glob" },
		{ "\n[cache x]", "takes nothing" },
		{ "\n[peer]", "did you mean [peers]" },
		{ "\n[peers", "does not end" },
		{ "\nlend = 1G", "under [node]" },
		{ "\na = 192.0.2.1", "before any section" },
		{ "[peers]\nlend = 2G", "under [node]" },
		{ "[peers]\na = h:0", "not a port" },
		{ "[peers]\na = h:65536", "not a port" },
		{ "[peers]\na = h:", "not a port" },
		{ "[peers]\na = 192.0.2.256", "not an address" },
		{ "[peers]\na = [::1]7411", "not an address" },
		{ "[peers]\na =", "not an address" },
		{ "[peers]\na b = h", "cannot name a node" },
	};
	for (size_t i = 0; i < COUNT_OF(faults); i++)
		expect_fault(faults[i].text, "f.conf:2: ", faults[i].words);
	expect_fault(PEERS "B = h", "f.conf:5: ", "named twice, first on line 3");

	struct config config = { 0 };
	assert_int_equal(config_parse(&config, "f.conf", "\xff\xfe[\0n\0", 6, &why), -EINVAL);
	expect_words("f.conf:1: ", "UTF-16");
}

static void the_number_of_peers_has_a_stated_limit(void **state)
{
	(void)state;
	static char text[16 * (RPC_PEERS_MAX + 2)];
	struct settings settings = { 0 };
	int used = snprintf(text, sizeof(text), "[node]\nname = p0\n[peers]\n");
	for (int i = 0; i < RPC_PEERS_MAX; i++)
		used += snprintf(text + used, sizeof(text) - (size_t)used, "p%d = h\n", i);
	assert_int_equal(settle(text, "host", NULL, &settings), 0);
	snprintf(text + used, sizeof(text) - (size_t)used, "last = h\n");
	expect_fault(text, "f.conf:2052: ", "more than 2048 peers");
}

static void narrower_sections_win_wherever_they_stand(void **state)
{
	(void)state;
	const char *text =
		"[node DB[1-3]]\nlend = 0\n"
		"[mount \"/no-such/a rather long mount point/that inih would cut short//\"]\n"
		"filter = off\n[node]\nlend = 1G\n[cache]\nfilter = on\n";
	const char *named = "/no-such/a rather long mount point/that inih would cut short";
	struct settings settings = { 0 };
	assert_int_equal(settle(text, "db2.example", named, &settings), 0);
	assert_int_equal(settings.lend.bytes, 0);
	assert_int_equal(settings.filter, FILTER_OFF);
	assert_int_equal(settle(text, "db4", "/no-such", &settings), 0);
	assert_int_equal(settings.lend.bytes, GIB);
	assert_int_equal(settings.filter, FILTER_ON);
}

static void expect_identity(const char *text, const char *hostname, const char *name,
			    const char *listen)
{
	struct settings settings = { 0 };
	char address[VALUE_TEXT_BYTES] = "off";
	assert_int_equal(settle(text, hostname, NULL, &settings), 0);
	assert_string_equal(settings.name, name);
	if (settings.listen.mode == LISTEN_AT)
		host_port_format(&settings.listen.at, address);
	assert_string_equal(address, listen);
}

static void a_machine_finds_its_own_entry(void **state)
{
	(void)state;
	lookups = 0;
	expect_identity(PEERS, "c.example", "c", "[2001:db8::3]:7411");
	expect_identity(PEERS, "host", "a", "192.0.2.1:7411");
	expect_identity(PEERS "[node]\nname = B", "c", "b", "b.example:7000");
	expect_identity(PEERS "[node]\nname = b\nlisten = 0.0.0.0", "c", "b", "0.0.0.0:7000");
	expect_identity(PEERS "[node]\nname = guest", "c", "guest", "off");
	expect_identity("[peers]\nx = far.east\ny = far.west", "far.west", "y", "far.west:7411");
	assert_int_equal(lookups, 0);
	expect_identity("[peers]\nx = far\ny = alias.example", "host", "y", "alias.example:7411");
	expect_identity("[peers]\nx = far", "host.example", "host", "off");
}

static void two_entries_on_one_machine_are_never_guessed_between(void **state)
{
	(void)state;
#define TWINS "[peers]\nx = 192.0.2.1:1\ny = 192.0.2.1:2\n[node]\n"
	struct settings settings = { 0 };
	assert_int_equal(settle(TWINS, "host", NULL, &settings), -ENOTUNIQ);
	expect_words("peers x and y", "-o name=");
	expect_identity(TWINS "listen = 192.0.2.1:2", "host", "y", "192.0.2.1:2");
	expect_identity(TWINS "listen = 192.0.2.1:3", "host", "host", "192.0.2.1:3");
}

static void a_share_is_of_the_memory_given(void **state)
{
	(void)state;
	struct amount amount;
	assert_int_equal(amount_parse("12.5%", &amount, &why), 0);
	assert_int_equal(amount_bytes(amount, 8 * GIB), GIB);
	assert_int_equal(amount_parse("3T", &amount, &why), 0);
	assert_int_equal(amount_bytes(amount, GIB), 3072 * GIB);
}

static void options_follow_the_operands_as_mount_gives_them(void **state)
{
	(void)state;
	char *words[] = {
		"lendfs",
		"/no-such/./a/",
		"/no-such/b/../c",
		"-n",
		"-o",
		"rw,nofail,_netdev,x-systemd.after=a,lend=1G,context=\"a,b\",config=/c,,dev"
	};
	struct arguments arguments;
	struct config file = { 0 };
	struct settings settings = { 0 };
	assert_int_equal(arguments_parse(&arguments, COUNT_OF(words), words, &why), 0);
	assert_string_equal(arguments.source, "/no-such/a");
	assert_string_equal(arguments.mountpoint, "/no-such/c");
	assert_string_equal(arguments.mount_options, "rw,context=\"a,b\",dev");
	assert_string_equal(arguments.config_file, "/c");

	assert_int_equal(config_assign(&file, settings_find_key("lend"), "2G", "a*", &why), 0);
	config_resolve(&file, &arguments.overrides, "a", NULL, &settings);
	assert_int_equal(settings.lend.bytes, GIB);
	config_free(&file);
	config_free(&arguments.overrides);
}

static void a_path_is_within_a_directory_only_at_a_slash(void **state)
{
	(void)state;
	assert_true(path_within("/data", "/data"));
	assert_true(path_within("/data/x", "/data"));
	assert_true(path_within("/data", "/"));
	assert_false(path_within("/database", "/data"));
	assert_false(path_within("/", "/data"));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(settings_print_in_one_form),
		cmocka_unit_test(the_way_a_file_was_saved_changes_nothing),
		cmocka_unit_test(a_comment_may_be_of_any_length_but_a_value_may_not),
		cmocka_unit_test(a_path_keeps_its_case_spaces_and_hashes),
		cmocka_unit_test(each_fault_is_named_with_its_line),
		cmocka_unit_test(the_number_of_peers_has_a_stated_limit),
		cmocka_unit_test(narrower_sections_win_wherever_they_stand),
		cmocka_unit_test(a_machine_finds_its_own_entry),
		cmocka_unit_test(two_entries_on_one_machine_are_never_guessed_between),
		cmocka_unit_test(a_share_is_of_the_memory_given),
		cmocka_unit_test(options_follow_the_operands_as_mount_gives_them),
		cmocka_unit_test(a_path_is_within_a_directory_only_at_a_slash),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
