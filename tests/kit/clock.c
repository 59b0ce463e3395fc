/* Preloaded into a process, it shifts the wall clock by the seconds in the file that CLOCK_FILE names.
 * It allocates nothing, because jemalloc reads the clock while it starts; libfaketime deadlocks there. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
  int result = syscall(SYS_clock_gettime, clock, time);
  if (result == 0 && clock == CLOCK_REALTIME) {
    char offset[32] = {0};
    int file = open(getenv("CLOCK_FILE"), O_RDONLY | O_CLOEXEC);
    if (file < 0 || read(file, offset, sizeof offset - 1) < 0) abort();
    close(file);
    time->tv_sec += atol(offset);
  }
  return result;
}
