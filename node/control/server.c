#include "node/control/server.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/poller.h"

static char *reply_with(const char *member, json_t *value)
{
	json_t *reply = json_pack("{so}", member, value);
	char *text = reply ? json_dumps(reply, JSON_COMPACT) : NULL;
	json_decref(reply);
	return text;
}

static char *control_refusal(const char *words)
{
	return reply_with("error", control_text(words));
}

static char *run_command(const struct control_command *command, void *self, const json_t *request)
{
	struct error why = { "out of memory" };
	json_t *result = command->run(self, request, &why);
	return result ? reply_with("result", result) : control_refusal(why.text);
}

char *control_answer(const struct control_command *commands, void *self, const char *request,
		     size_t bytes)
{
	json_t *parsed = json_loadb(request, bytes, JSON_REJECT_DUPLICATES, NULL);
	const char *name = field_string(parsed, "command");
	while (name && commands->name && strcmp(commands->name, name) != 0)
		commands++;
	char *reply;
	if (!name)
		reply = control_refusal("the request is not a JSON object with a command");
	else if (!commands->name)
		reply = control_refusal("the daemon has no such command");
	else
		reply = run_command(commands, self, parsed);
	json_decref(parsed);
	return reply;
}

void control_server_init(struct control_server *server, const struct control_command *commands,
			 void *self)
{
	server->commands = commands;
	server->self = self;
	for (size_t i = 0; i < CONTROL_CLIENTS_MAX; i++) {
		server->clients[i].fd = -1;
		server->clients[i].deadline = 0;
		server->clients[i].reply = NULL;
	}
}

static void disconnect(struct control_client *client)
{
	close_if_open(client->fd);
	free(client->reply);
	client->fd = -1;
	client->deadline = 0;
	client->reply = NULL;
}

void control_server_destroy(struct control_server *server)
{
	for (size_t i = 0; i < CONTROL_CLIENTS_MAX; i++)
		disconnect(&server->clients[i]);
}

/* The socket's mode keeps others out. This holds even if somebody has loosened it. */
static bool admit(int fd)
{
	struct ucred peer;
	if (!control_peer(fd, &peer) && (!peer.uid || peer.uid == geteuid()))
		return true;
	char *refusal = control_refusal("permission denied: it answers only root and its own user");
	if (refusal)
		send(fd, refusal, strlen(refusal), MSG_NOSIGNAL);
	free(refusal);
	return false;
}

int control_server_accept(struct control_server *server, int listener, uint64_t now)
{
	int fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK);
	if (fd < 0)
		return errno == EAGAIN || errno == ECONNABORTED ? 0 : -errno;
	if (!admit(fd)) {
		close(fd);
		return 0;
	}
	struct control_client *slot = &server->clients[0];
	for (size_t i = 1; i < CONTROL_CLIENTS_MAX; i++)
		if (server->clients[i].deadline < slot->deadline)
			slot = &server->clients[i];
	disconnect(slot);
	slot->fd = fd;
	slot->deadline = now + CONTROL_TIMEOUT_SECONDS * SECOND;
	slot->bytes = 0;
	return 0;
}

unsigned control_server_interest(const struct control_server *server,
				 struct pollfd out[CONTROL_CLIENTS_MAX], uint64_t *due)
{
	unsigned count = 0;
	for (size_t i = 0; i < CONTROL_CLIENTS_MAX; i++) {
		const struct control_client *client = &server->clients[i];
		if (client->fd < 0)
			continue;
		out[count++] = (struct pollfd){ client->fd, client->reply ? POLLOUT : POLLIN, 0 };
		*due = min_u64(*due, client->deadline);
	}
	return count;
}

/* This and transmit return whether the connection goes on. */
static bool receive(const struct control_server *server, struct control_client *client)
{
	ssize_t got = recv(client->fd, client->request + client->bytes,
			   sizeof(client->request) - client->bytes, 0);
	if (got < 0)
		return errno == EAGAIN;
	client->bytes += (size_t)got;
	if (!got || memchr(client->request, '\n', client->bytes))
		client->reply = control_answer(server->commands, server->self, client->request,
					       client->bytes);
	else if (client->bytes == sizeof(client->request))
		client->reply = control_refusal("the request is too long");
	else
		return true;
	client->bytes = 0;
	return client->reply;
}

static bool transmit(struct control_client *client)
{
	const char *rest = client->reply + client->bytes;
	ssize_t sent = send(client->fd, rest, strlen(rest), MSG_NOSIGNAL);
	if (sent < 0)
		return errno == EAGAIN;
	client->bytes += (size_t)sent;
	return rest[sent];
}

void control_server_work(struct control_server *server, uint64_t now)
{
	for (size_t i = 0; i < CONTROL_CLIENTS_MAX; i++) {
		struct control_client *client = &server->clients[i];
		if (client->fd < 0)
			continue;
		bool goes_on = client->reply || receive(server, client);
		if (goes_on && client->reply)
			goes_on = transmit(client);
		if (!goes_on || now >= client->deadline)
			disconnect(client);
	}
}
