/* Any file is either refused with its line, or gives settings whose printed form reads back. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "common/cluster/identity.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static bool owns(const char *host, bool resolve)
{
	(void)resolve;
	return !strcmp(host, "192.0.2.1");
}

static void check_canonical(const struct config *config, const struct settings *settings)
{
	char text[VALUE_TEXT_BYTES];
	struct error why;
	struct amount amount;
	int err = amount_parse(amount_format(settings->lend, text), &amount, &why);
	assert(!err && amount.bytes == settings->lend.bytes &&
	       amount.millionths == settings->lend.millionths);
	for (unsigned i = 0; i < config->peer_count; i++) {
		const struct host_port *address = &config->peers[i].address;
		struct host_port again;
		err = host_port_parse(host_port_format(address, text), &again, &why);
		assert(!err && again.port == address->port && !strcmp(again.host, address->host));
	}
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static const struct config no_overrides;
	static const struct identity_machine machine = { .hostname = "gpu01.example",
							 .owns = owns };
	struct config config = { 0 };
	struct settings settings;
	struct error why;
	if (config_parse(&config, "f", (const char *)data, size, &why)) {
		assert(!strncmp(why.text, "f:", 2) && strtoul(why.text + 2, NULL, 10) >= 1);
	} else {
		/* With no mount point, the input's paths are never looked up. */
		if (!identity_resolve(&config, &no_overrides, &machine, NULL, &settings, &why))
			assert(settings.name[0] && settings.listen.mode != LISTEN_AUTO);
		check_canonical(&config, &settings);
	}
	config_free(&config);
	return 0;
}
