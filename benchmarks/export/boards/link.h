/* How a simulated board talks to benchmarks/export/boards/__init__.py: lines on stdin and stdout, with bytes in hexadecimal.
 *
 *     S TIME          asks for the readings; the answer is their bytes, and 1 or 0 for whether they are good
 *     D TIME BYTES    gives the commands
 *     W TIME          the watchdog has reset the board
 *     E TIME BYTES    ends a slice of time, with what the serial port sent in it; the answer is a letter,
 *                     and what the port receives: `.` goes on, `R` resets, `U` says that nobody reads
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define SLICE_US 2000

typedef struct {
    uint8_t data[4096];
    size_t length;
} Bytes;

static void add(Bytes *bytes, uint8_t byte) {
    if (bytes->length < sizeof bytes->data) bytes->data[bytes->length++] = byte;
}

static void tell(char kind, double microseconds, Bytes *bytes) {
    printf("%c %.2f ", kind, microseconds);
    for (size_t k = 0; k < bytes->length; ++k) printf("%02x", bytes->data[k]);
    bytes->length = 0;
    puts("");
}

/* Adds the answer's bytes, and gives its letter. */
static char answer(Bytes *bytes) {
    static char line[8200];
    unsigned byte;
    fflush(stdout);
    if (!fgets(line, sizeof line, stdin)) exit(0);
    for (const char *at = line + 1; sscanf(at, "%2x", &byte) == 1; at += 2) add(bytes, (uint8_t)byte);
    return line[0];
}
