/* The yardstick for streams: the least that reading through FUSE can cost, by each way that the
 * kernel offers. There is no look-up, deadline or readahead of its own. It speaks the raw protocol,
 * as libfuse 3.14 has no passthrough. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/evp.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/util.h"

static const char usage[] =
	"usage: ceiling MOUNTPOINT cached|direct memory|peer [FILE_BYTES]\n"
	"       ceiling MOUNTPOINT cached|passthrough FILE [FILE_BYTES]\n"
	"Until it is unmounted, any number names a file there, of FILE_BYTES (1 GiB). Needs root.\n"
	"  cached       through the page cache\n"
	"  direct       past it\n"
	"  passthrough  by the kernel alone, to FILE (Linux 6.9)\n"
	"  memory       reads give zeros from its own RAM, which leaves the cost of FUSE alone\n"
	"  peer         zeros from another process's RAM, over loopback TCP and through AES-GCM\n"
	"  FILE         takes the writes\n";

/* Reads take the slots in turn, so that as in a real pool none is in a processor's cache. */
enum { REQUEST_BYTES = 1 << 20, SLOTS = 1024, MOST_THREADS = 256, VALID_SECONDS = 999 };

/* Newer than Debian 12's headers. */
enum { INIT2_DIRECT_IO_ALLOW_MMAP = 1 << 4, INIT2_PASSTHROUGH = 1 << 5, OPEN_PASSTHROUGH = 1 << 7 };
struct ceiling_backing_map {
	int32_t descriptor;
	uint32_t flags;
	uint64_t padding;
};
#define BACKING_OPEN _IOW(229, 1, struct ceiling_backing_map)

struct ceiling_range {
	uint64_t offset, bytes;
};

struct ceiling_thread {
	int peer; /* a socket, or -1 */
	EVP_CIPHER_CTX *cipher;
	unsigned char *buffer;
};

static int device, backing = -1;
static uint32_t open_flags = FOPEN_KEEP_CACHE;
static uint64_t file_bytes = 1 << 30;
static unsigned char *memory;
static atomic_uint next_slot;

static void need(bool done, const char *what)
{
	if (!done)
		err(1, "%s", what);
}

static EVP_CIPHER_CTX *new_cipher(void)
{
	static const unsigned char key[16];
	EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
	need(cipher && EVP_DecryptInit_ex(cipher, EVP_aes_128_gcm(), NULL, key, NULL), "AES-GCM");
	return cipher;
}

/* The tag is computed and not compared. So this is its own inverse, and suits any prefix. */
static void decrypt(EVP_CIPHER_CTX *cipher, unsigned char *bytes, size_t size)
{
	static const unsigned char nonce[12];
	int done;
	EVP_DecryptInit_ex(cipher, NULL, NULL, NULL, nonce);
	EVP_DecryptUpdate(cipher, bytes, &done, bytes, (int)size);
}

static void fill_memory(bool encrypted)
{
	const size_t size = (size_t)SLOTS * REQUEST_BYTES;
	memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	need(memory != MAP_FAILED, "mmap");
	madvise(memory, size, MADV_HUGEPAGE);
	if (encrypted) {
		EVP_CIPHER_CTX *cipher = new_cipher();
		decrypt(cipher, memory, REQUEST_BYTES);
		EVP_CIPHER_CTX_free(cipher);
	}
	for (size_t at = REQUEST_BYTES; backing < 0 && at < size; at += REQUEST_BYTES)
		memcpy(memory + at, memory, REQUEST_BYTES);
}

/* Returns this end of a connection to a new process that serves `memory`. */
static int start_peer(void)
{
	struct sockaddr_in at = { .sin_family = AF_INET, .sin_addr = { htonl(INADDR_LOOPBACK) } };
	socklen_t length = sizeof(at);
	const int listener = socket(AF_INET, SOCK_STREAM, 0),
		  ours = socket(AF_INET, SOCK_STREAM, 0);
	need(listener >= 0 && ours >= 0 && !bind(listener, (void *)&at, length) &&
		     !listen(listener, 1) && !getsockname(listener, (void *)&at, &length) &&
		     !connect(ours, (void *)&at, length),
	     "loopback");
	const int theirs = accept(listener, NULL, NULL), on = 1;
	need(theirs >= 0, "accept");
	close(listener);
	setsockopt(theirs, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
	const pid_t child = fork();
	need(child >= 0, "fork");
	if (child) {
		close(theirs);
		return ours;
	}
	close(ours);
	for (struct ceiling_range range; recv(theirs, &range, sizeof(range), MSG_WAITALL) > 0;)
		send(theirs, memory + range.offset, range.bytes, 0);
	_exit(0);
}

static void reply(const struct fuse_in_header *in, int error, const void *body, size_t bytes)
{
	struct fuse_out_header head = { sizeof(head) + bytes, error, in->unique };
	const struct iovec parts[] = { { &head, sizeof(head) }, { (void *)body, bytes } };
	need(writev(device, parts, COUNT_OF(parts)) > 0 || errno == ENOENT, "reply");
}

static void on_init(const struct fuse_in_header *in)
{
	/* struct fuse_init_out, as of protocol 7.40. */
	const uint32_t agreed[16] = {
		7,
		40,
		64 << 20, /* max_readahead */
		FUSE_ASYNC_READ | FUSE_BIG_WRITES | FUSE_MAX_PAGES | FUSE_HANDLE_KILLPRIV_V2 |
			FUSE_INIT_EXT,
		128 | 96 << 16, /* max_background and congestion_threshold */
		REQUEST_BYTES,	/* max_write */
		1,		/* time_gran */
		REQUEST_BYTES / PAGE_BYTES,
		INIT2_DIRECT_IO_ALLOW_MMAP | INIT2_PASSTHROUGH,
		1, /* max_stack_depth */
	};
	reply(in, 0, agreed, sizeof(agreed));
}

static struct fuse_attr attributes(uint64_t node)
{
	return (struct fuse_attr){ .ino = node,
				   .nlink = 1,
				   .size = file_bytes,
				   .mode = node == FUSE_ROOT_ID ? S_IFDIR | 0755 : S_IFREG | 0644 };
}

static void on_lookup(const struct fuse_in_header *in)
{
	char *end;
	const uint64_t node =
		FUSE_ROOT_ID + 1 + (uint32_t)strtoul((const char *)(in + 1), &end, 10);
	const struct fuse_entry_out entry = { .nodeid = node,
					      .entry_valid = VALID_SECONDS,
					      .attr_valid = VALID_SECONDS,
					      .attr = attributes(node) };
	reply(in, *end ? -ENOENT : 0, &entry, *end ? 0 : sizeof(entry));
}

static void on_getattr(const struct fuse_in_header *in)
{
	const struct fuse_attr_out out = { .attr_valid = VALID_SECONDS,
					   .attr = attributes(in->nodeid) };
	reply(in, 0, &out, sizeof(out));
}

static void on_open(const struct fuse_in_header *in)
{
	static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
	static int id;
	pthread_mutex_lock(&lock);
	if (open_flags == OPEN_PASSTHROUGH && !id) {
		id = ioctl(device, BACKING_OPEN,
			   &(struct ceiling_backing_map){ .descriptor = backing });
		need(id > 0, "passthrough");
	}
	const uint32_t opened[4] = { 0, 0, open_flags, id }; /* struct fuse_open_out */
	pthread_mutex_unlock(&lock);
	reply(in, 0, opened, sizeof(opened));
}

static void on_read(const struct fuse_in_header *in, const struct ceiling_thread *thread)
{
	const struct fuse_read_in *asked = (const void *)(in + 1);
	const uint64_t left = file_bytes - min_u64(asked->offset, file_bytes);
	const struct ceiling_range range = { (uint64_t)(next_slot++ % SLOTS) * REQUEST_BYTES,
					     min_u64(asked->size, left) };
	if (thread->peer < 0 || !range.bytes) {
		reply(in, 0, memory + range.offset, range.bytes);
		return;
	}
	need(send(thread->peer, &range, sizeof(range), 0) > 0 &&
		     recv(thread->peer, thread->buffer, range.bytes, MSG_WAITALL) > 0,
	     "the peer");
	decrypt(thread->cipher, thread->buffer, range.bytes);
	reply(in, 0, thread->buffer, range.bytes);
}

static void on_write(const struct fuse_in_header *in)
{
	const struct fuse_write_in *given = (const void *)(in + 1);
	const ssize_t written = pwrite(backing, given + 1, given->size, (off_t)given->offset);
	const struct fuse_write_out out = { .size = written };
	reply(in, written < 0 ? -errno : 0, &out, written < 0 ? 0 : sizeof(out));
}

static void *serve(void *argument)
{
	struct ceiling_thread *thread = argument;
	struct fuse_in_header *in = malloc(2 * REQUEST_BYTES);
	thread->buffer = malloc(REQUEST_BYTES);
	thread->cipher = new_cipher();
	need(in && thread->buffer, "malloc");
	while (read(device, in, 2 * REQUEST_BYTES) > 0) {
		switch (in->opcode) {
		case FUSE_INIT:
			on_init(in);
			break;
		case FUSE_LOOKUP:
			on_lookup(in);
			break;
		case FUSE_GETATTR:
			on_getattr(in);
			break;
		case FUSE_OPEN:
			on_open(in);
			break;
		case FUSE_READ:
			on_read(in, thread);
			break;
		case FUSE_WRITE:
			on_write(in);
			break;
		case FUSE_FORGET:
		case FUSE_BATCH_FORGET:
		case FUSE_INTERRUPT:
			break;
		default:
			reply(in, -ENOSYS, NULL, 0);
		}
	}
	_exit(0);
}

static void mount_at(const char *path)
{
	char options[80];
	device = open("/dev/fuse", O_RDWR);
	need(device >= 0, "/dev/fuse");
	snprintf(options, sizeof(options), "fd=%d,rootmode=40000,user_id=0,group_id=0", device);
	need(!mount("ceiling", path, "fuse.ceiling", 0, options), path);
}

int main(int argc, char **argv)
{
	if (argc != 4 && argc != 5) {
		fputs(usage, stderr);
		return 2;
	}
	if (strcmp(argv[2], "direct") == 0)
		open_flags = FOPEN_DIRECT_IO;
	else if (strcmp(argv[2], "passthrough") == 0)
		open_flags = OPEN_PASSTHROUGH;
	else if (strcmp(argv[2], "cached") != 0)
		errx(2, "no such way: %s", argv[2]);
	const bool peer = strcmp(argv[3], "peer") == 0;
	if (!peer && strcmp(argv[3], "memory") != 0) {
		backing = open(argv[3], O_RDWR);
		need(backing >= 0, argv[3]);
	}
	if (argc == 5)
		file_bytes = strtoull(argv[4], NULL, 10);
	fill_memory(peer);

	static struct ceiling_thread threads[MOST_THREADS];
	const size_t count = clamp_u64(sysconf(_SC_NPROCESSORS_ONLN), 2, MOST_THREADS);
	for (size_t i = 0; i < count; i++)
		threads[i].peer = peer ? start_peer() : -1;
	mount_at(argv[1]);
	for (size_t i = 1; i < count; i++)
		if (pthread_create(&(pthread_t){ 0 }, NULL, serve, &threads[i]))
			errx(1, "cannot start a thread");
	serve(&threads[0]);
}
