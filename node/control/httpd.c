#include "node/control/httpd.h"

#include <dlfcn.h>
#include <errno.h>
#include <microhttpd.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

#define LIBRARY "libmicrohttpd.so.12"
#define PLAIN_TEXT "text/plain; charset=utf-8"

/* clang-format off */
#define FUNCTIONS(X) \
	X(start_daemon) X(quiesce_daemon) X(stop_daemon) X(create_response_from_buffer) \
	X(add_response_header) X(queue_response) X(destroy_response)
#define DECLARE(name) typeof(MHD_##name) *name; /* NOLINT(bugprone-macro-parentheses) */
#define RESOLVE(name) && (httpd->name = (typeof(httpd->name))dlsym(library, "MHD_" #name))
/* clang-format on */

struct httpd {
	struct httpd_page page;
	struct MHD_Daemon *daemon;
	FUNCTIONS(DECLARE)
};

int httpd_create(const struct httpd_page *page, struct httpd **out, struct error *why)
{
	struct httpd *httpd = calloc(1, sizeof(*httpd));
	if (!httpd)
		return error_set(why, -ENOMEM, "out of memory while starting the metrics.");
	httpd->page = *page;
	void *library = dlopen(LIBRARY, RTLD_NOW);
	if (library FUNCTIONS(RESOLVE)) {
		*out = httpd;
		return 0;
	}
	free(httpd);
	return error_set(why, -ELIBACC,
			 "cannot load libmicrohttpd to serve the metrics: %s.\n"
			 "Install it (libmicrohttpd12 on Debian), or set metrics = off.",
			 dlerror());
}

/* Takes `body`, which is NULL without memory. */
static enum MHD_Result respond(const struct httpd *httpd, struct MHD_Connection *connection,
			       unsigned status, char *body)
{
	struct MHD_Response *response =
		body ? httpd->create_response_from_buffer(strlen(body), body, MHD_RESPMEM_MUST_FREE)
		     : NULL;
	if (!response) {
		free(body);
		return MHD_NO;
	}
	httpd->add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE,
				   status == MHD_HTTP_OK ? httpd->page.type : PLAIN_TEXT);
	if (status == MHD_HTTP_METHOD_NOT_ALLOWED)
		httpd->add_response_header(response, MHD_HTTP_HEADER_ALLOW, "GET, HEAD");
	enum MHD_Result result = httpd->queue_response(connection, status, response);
	httpd->destroy_response(response);
	return result;
}

static unsigned write_body(const struct httpd_page *page, const char *method, const char *path,
			   FILE *out)
{
	if (strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0) {
		fputs("Only GET and HEAD are answered.\n", out);
		return MHD_HTTP_METHOD_NOT_ALLOWED;
	}
	if (strcmp(path, page->path) != 0) {
		fprintf(out, "The only page here is %s\n", page->path);
		return MHD_HTTP_NOT_FOUND;
	}
	if (page->write(page->self, out))
		return MHD_HTTP_OK;
	fputs("The daemon is starting, stopping or stuck.\n", out);
	return MHD_HTTP_SERVICE_UNAVAILABLE;
}

/* It answers as soon as the headers are in. The library then reads no body, and closes the
 * connection after the reply, so that a scraper keeps no slot between scrapes. */
static enum MHD_Result answer(void *self, struct MHD_Connection *connection, const char *path,
			      const char *method, const char *version, const char *upload,
			      size_t *upload_bytes, void **state)
{
	(void)version;
	(void)upload;
	(void)upload_bytes;
	(void)state;
	const struct httpd *httpd = self;
	char *body = NULL;
	size_t bytes;
	FILE *out = open_memstream(&body, &bytes);
	if (!out)
		return MHD_NO;
	unsigned status = write_body(&httpd->page, method, path, out);
	bool failed = ferror(out);
	if (fclose(out) || failed) {
		free(body);
		return MHD_NO;
	}
	return respond(httpd, connection, status, body);
}

int httpd_start(struct httpd *httpd, int listener, struct error *why)
{
	/* clang-format off */
	httpd->daemon = httpd->start_daemon(
		MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC, 0, NULL, NULL, answer, httpd,
		MHD_OPTION_LISTEN_SOCKET, listener,
		MHD_OPTION_CONNECTION_LIMIT, (unsigned)HTTPD_CONNECTIONS_MAX,
		MHD_OPTION_PER_IP_CONNECTION_LIMIT, (unsigned)HTTPD_CONNECTIONS_EACH,
		MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)HTTPD_SILENCE_SECONDS,
		MHD_OPTION_CONNECTION_MEMORY_LIMIT, (size_t)(16 * KIB),
		MHD_OPTION_THREAD_STACK_SIZE, (size_t)(512 * KIB),
		MHD_OPTION_END);
	/* clang-format on */
	if (httpd->daemon)
		return 0;
	return error_set(why, -EAGAIN,
			 "cannot start serving the metrics.\n"
			 "Check the limits on memory, threads and open files.");
}

void httpd_destroy(struct httpd *httpd)
{
	if (httpd && httpd->daemon) {
		httpd->quiesce_daemon(httpd->daemon); /* so that it leaves the listener open */
		httpd->stop_daemon(httpd->daemon);
	}
	free(httpd);
}
