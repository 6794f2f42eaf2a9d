/* What lendfs needs of the machine: FUSE, RDMA devices and lockable memory. */
#include <fcntl.h>
#include <glob.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/poller.h"
#include "common/system/process.h"
#include "tools/cli/format.h"
#include "tools/doctor/doctor.h"

#define FUSE_DEVICE "/dev/fuse"
#define RDMA_DEVICES "/sys/class/infiniband/"
#define CONNECTION_MANAGER "/dev/infiniband/rdma_cm"
#define RAISE_THE_LIMIT "Raise it (ulimit -l, or LimitMEMLOCK=infinity in the systemd unit)"
#define PINNED_FOR_EACH_PEER (1280 * KIB) /* the buffers of two lanes each way */
enum { MISC_MAJOR = 10, FUSE_MINOR = 229 };

static bool is_on_path(const char *program)
{
	char candidate[PATH_MAX];
	for (const char *at = getenv("PATH") ?: "/usr/bin:/bin"; *at; at += *at == ':') {
		int length = (int)strcspn(at, ":");
		snprintf(candidate, sizeof(candidate), "%.*s/%s", length, at, program);
		if (!access(candidate, X_OK))
			return true;
		at += length;
	}
	return false;
}

void check_fuse(struct doctor *doctor)
{
	struct stat found;
	int fd = -1;
	if (stat(FUSE_DEVICE, &found) || found.st_rdev != makedev(MISC_MAJOR, FUSE_MINOR))
		finding(doctor, "fuse", FAULT,
			"there is no FUSE device at " FUSE_DEVICE
			", so only --lend-only can work.\n"
			"Run modprobe fuse; give a container --device " FUSE_DEVICE ".");
	else if ((fd = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC)) < 0)
		finding(doctor, "fuse", FAULT,
			"cannot open " FUSE_DEVICE ": %s.\n"
			"Run modprobe fuse, and run lendfs as root or give the device mode 0666.",
			strerror(errno));
	else if (geteuid() && !is_on_path("fusermount3"))
		finding(doctor, "fuse", FAULT,
			"fusermount3 is not on the PATH, and only root can mount without it.\n"
			"Install the package fuse3.");
	else
		finding(doctor, "fuse", FINE, FUSE_DEVICE " is usable");
	close_if_open(fd);
}

char *read_first_line(const char *directory, const char *name, char out[64])
{
	char path[PATH_MAX];
	snprintf(path, sizeof(path), "%s/%s", directory, name);
	FILE *file = fopen(path, "re");
	if (!file || !fgets(out, 64, file))
		out[0] = '\0';
	if (file)
		fclose(file);
	out[strcspn(out, "\n")] = '\0';
	return out;
}

static void check_port(struct doctor *doctor, const char *port)
{
	char state[64], layer[64], rate[64];
	const char *device = port + strlen(RDMA_DEVICES), *number = strrchr(port, '/') + 1;
	int length = (int)strcspn(device, "/");
	bool active = strstr(read_first_line(port, "state", state), ": ACTIVE");
	doctor->rdma_active |= active;
	if (active)
		finding(doctor, "rdma", FINE, "%.*s port %s is active: %s, %s", length, device,
			number, read_first_line(port, "link_layer", layer),
			read_first_line(port, "rate", rate));
	else
		finding(doctor, "rdma", NOTE,
			"%.*s port %s is not active (%s).\n"
			"If it should be, check its cable and interface, and the subnet manager.",
			length, device, number, state);
}

void check_rdma(struct doctor *doctor)
{
	bool required = doctor->settings.transport == NET_RDMA;
	if (doctor->settings.transport == NET_TCP) {
		finding(doctor, "rdma", FINE, "not used: transport = tcp");
		return;
	}
	glob_t ports = { 0 };
	glob(RDMA_DEVICES "*/ports/*", 0, NULL, &ports);
	for (size_t i = 0; i < ports.gl_pathc; i++)
		check_port(doctor, ports.gl_pathv[i]);
	globfree(&ports);

	if (doctor->rdma_active && access(CONNECTION_MANAGER, R_OK | W_OK))
		finding(doctor, "rdma", required ? FAULT : WARNING,
			"cannot use " CONNECTION_MANAGER ": %s.\n"
			"Run modprobe rdma_ucm; give a container --device /dev/infiniband.",
			strerror(errno));
	else if (!doctor->rdma_active && required)
		finding(doctor, "rdma", FAULT,
			"transport = rdma, but there is no active RDMA device.\n"
			"Load its driver (rdma link lists devices), or set transport = auto.");
	else if (!doctor->rdma_active)
		finding(doctor, "rdma", FINE, "no active RDMA device, so peers are reached by TCP");
}

/* Locking on fault is charged in full yet touches nothing, so the kernel can be the judge, of
 * capabilities too. Sanitizers turn the C library's call into nothing. */
static bool can_lock(uint64_t bytes)
{
	void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	if (memory == MAP_FAILED)
		return false;
	bool locked = !syscall(SYS_mlock2, memory, bytes, MLOCK_ONFAULT);
	munmap(memory, bytes);
	return locked;
}

void check_locked_memory(struct doctor *doctor)
{
	const struct settings *settings = &doctor->settings;
	uint64_t lent = settings->lend_memory == LEND_PINNED
				? amount_bytes(settings->lend, process_memory_bytes())
				: 0;
	uint64_t buffers = doctor->rdma_active || settings->transport == NET_RDMA
				   ? doctor->config.peer_count * PINNED_FOR_EACH_PEER
				   : 0;
	struct rlimit limit = { 0 };
	process_raise_limit(RLIMIT_MEMLOCK); /* as the daemon does */
	getrlimit(RLIMIT_MEMLOCK, &limit);
	struct figure most = limit.rlim_max == RLIM_INFINITY ? (struct figure){ "unlimited" }
							     : format_bytes((double)limit.rlim_max);

	if (lent && !can_lock(lent))
		finding(doctor, "memlock", FAULT,
			"the locked-memory limit is %s, and lend_memory = pinned needs %s.\n" RAISE_THE_LIMIT
			", lend less, or set lend_memory = lazy.",
			most.text, format_bytes((double)lent).text);
	else if (buffers && !can_lock(lent + buffers))
		finding(doctor, "memlock", settings->transport == NET_RDMA ? FAULT : WARNING,
			"the locked-memory limit is %s, and RDMA to every peer needs about %s.\n" RAISE_THE_LIMIT
			".",
			most.text, format_bytes((double)(lent + buffers)).text);
	else if (lent + buffers)
		finding(doctor, "memlock", FINE, "this user can lock the %s that is needed",
			format_bytes((double)(lent + buffers)).text);
	else
		finding(doctor, "memlock", FINE,
			"the locked-memory limit is %s, and these settings lock none", most.text);
}
