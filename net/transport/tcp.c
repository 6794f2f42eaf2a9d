/* net/transport/tcp.c: the transport over non-blocking sockets: TCP, and Unix within a node. */
#include <errno.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/poller.h"
#include "base/util.h"
#include "net/transport/transport.h"

enum { QUIET_SECONDS = 5, DEAD_MILLISECONDS = 10000, BACKLOG = 1024 };
enum { SEND_BUFFER_BYTES = 8 * RPC_BULK_MAX };

struct tcp_stream {
	struct stream stream;
	int fd;
	uint32_t watched;
};

static struct tcp_stream *tcp_of(struct stream *stream)
{
	return container_of(stream, struct tcp_stream, stream);
}

static const struct transport *transport_for(const union address *address)
{
	return address->any.sa_family == AF_UNIX ? &local_transport : &tcp_transport;
}

static void set_option(int fd, int level, int name, int value)
{
	setsockopt(fd, level, name, &value, sizeof(value));
}

static int open_socket(const union address *address)
{
	int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0)
		return -errno;
	/* On a connecting socket too, or its port could keep a local lender from starting. */
	set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
	return fd;
}

static int close_with(int fd, int err)
{
	close(fd);
	return err;
}

/* Takes `fd`, even if it fails. */
static int wrap(int fd, const union address *remote, struct stream **out)
{
	struct tcp_stream *tcp = malloc(sizeof(*tcp));
	if (!tcp)
		return close_with(fd, -ENOMEM);
	if (remote->any.sa_family == AF_UNIX) {
		/* Unlike TCP's, it does not grow by itself. */
		set_option(fd, SOL_SOCKET, SO_SNDBUF, SEND_BUFFER_BYTES / 2);
		set_option(fd, SOL_SOCKET, SO_SNDBUFFORCE,
			   SEND_BUFFER_BYTES / 2); /* past wmem_max */
	} else {
		set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
		set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
		set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, QUIET_SECONDS);
		set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 1);
		set_option(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, DEAD_MILLISECONDS);
	}
	*tcp = (struct tcp_stream){ .stream = { transport_for(remote), *remote }, .fd = fd };
	*out = &tcp->stream;
	return 0;
}

int socket_adopt(int fd, union address *bound, struct listener **out)
{
	socklen_t bytes = sizeof(*bound);
	*bound = (union address){ 0 };
	if (getsockname(fd, &bound->any, &bytes))
		return close_with(fd, -errno);
	*out = malloc(sizeof(**out));
	if (!*out)
		return close_with(fd, -ENOMEM);
	**out = (struct listener){ transport_for(bound), fd };
	return 0;
}

static int tcp_listen(const union address *at, struct listener **out)
{
	int fd = open_socket(at);
	if (fd < 0)
		return fd;
	if (at->any.sa_family == AF_INET6)
		set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
	socklen_t bytes = at->any.sa_family == AF_UNIX ? sizeof(sa_family_t) : address_bytes(at);
	if (bind(fd, &at->any, bytes) || listen(fd, BACKLOG))
		return close_with(fd, -errno);
	return socket_adopt(fd, &(union address){ 0 }, out);
}

/* An abstract socket has no permissions. */
static bool is_own_user(int fd)
{
	struct ucred peer;
	socklen_t bytes = sizeof(peer);
	return !getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &bytes) && peer.uid == geteuid();
}

static int tcp_accept(struct listener *listener, struct stream **out)
{
	union address remote = { 0 };
	socklen_t bytes = sizeof(remote);
	int fd = accept4(listener->fd, &remote.any, &bytes, SOCK_NONBLOCK | SOCK_CLOEXEC);
	if (fd < 0)
		return -errno;
	/* What a socket does not take at once, the responder must copy. Without the privilege,
	 * TCP's buffer still grows with its congestion window. */
	if (remote.any.sa_family != AF_UNIX)
		set_option(fd, SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES);
	return remote.any.sa_family == AF_UNIX && !is_own_user(fd) ? close_with(fd, -ECONNABORTED)
								   : wrap(fd, &remote, out);
}

static void tcp_unlisten(struct listener *listener)
{
	close(listener->fd);
	free(listener);
}

static int tcp_connect(const struct connect_request *request, struct stream **out)
{
	int fd = open_socket(request->to);
	if (fd < 0)
		return fd;
	if (connect(fd, &request->to->any, address_bytes(request->to)) && errno != EINPROGRESS)
		return close_with(fd, -errno);
	return wrap(fd, request->to, out);
}

static int tcp_check(struct stream *stream)
{
	int fd = tcp_of(stream)->fd, err = 0;
	struct tcp_info info;
	socklen_t bytes = sizeof(info);
	if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &bytes))
		return -errno;
	if (info.tcpi_state == TCP_ESTABLISHED)
		return 0;
	if (info.tcpi_state == TCP_SYN_SENT || info.tcpi_state == TCP_SYN_RECV)
		return -EINPROGRESS;
	bytes = sizeof(err);
	getsockopt(fd, SOL_SOCKET, SO_ERROR, &err, &bytes);
	return err ? -err : -ECONNRESET;
}

static int local_check(struct stream *stream)
{
	struct pollfd end = { .fd = tcp_of(stream)->fd, .events = POLLRDHUP };
	return poll(&end, 1, 0) > 0 ? -ECONNRESET : 0;
}

static void tcp_shutdown(struct stream *stream)
{
	shutdown(tcp_of(stream)->fd, SHUT_RDWR);
}

static void tcp_close(struct stream *stream)
{
	struct tcp_stream *tcp = tcp_of(stream);
	close(tcp->fd);
	free(tcp);
}

static ssize_t tcp_send(struct stream *stream, const struct iovec *iov, unsigned count)
{
	const struct msghdr message = { .msg_iov = (struct iovec *)iov, .msg_iovlen = count };
	ssize_t sent = sendmsg(tcp_of(stream)->fd, &message, MSG_NOSIGNAL);
	return sent < 0 ? -errno : sent;
}

static ssize_t tcp_receive(struct stream *stream, const struct iovec *iov, unsigned count)
{
	int fd = tcp_of(stream)->fd;
	struct msghdr message = { .msg_iov = (struct iovec *)iov, .msg_iovlen = count };
	ssize_t received =
		count == 1 ? recv(fd, iov->iov_base, iov->iov_len, 0) : recvmsg(fd, &message, 0);
	if (received < 0)
		return -errno;
	return received ? received : -ECONNRESET;
}

static void tcp_wait(struct stream *stream, unsigned wanted, uint64_t deadline)
{
	int events = (wanted & WANT_RECEIVE ? POLLIN : 0) | (wanted & WANT_SEND ? POLLOUT : 0);
	poll_one(tcp_of(stream)->fd, (short)events, deadline);
}

static int tcp_watch(struct stream *stream, int epoll, unsigned wanted, void *tag)
{
	struct tcp_stream *tcp = tcp_of(stream);
	uint32_t events = (wanted & WANT_HANGUP ? EPOLLRDHUP : 0) |
			  (wanted & WANT_RECEIVE ? EPOLLIN : 0) |
			  (wanted & WANT_SEND ? EPOLLOUT : 0);
	return poller_set(epoll, tcp->fd, &tcp->watched, events, tag);
}

#define ON_SOCKETS \
	.descriptors = 1, .listen = tcp_listen, .accept = tcp_accept, .unlisten = tcp_unlisten, \
	.connect = tcp_connect, .shutdown = tcp_shutdown, .close = tcp_close, .send = tcp_send, \
	.receive = tcp_receive, .wait = tcp_wait, .watch = tcp_watch

const struct transport tcp_transport = { .name = "tcp", .check = tcp_check, ON_SOCKETS };
const struct transport local_transport = { .name = "local", .check = local_check, ON_SOCKETS };
