/* A made-up Arduino core with a clock of its own, for this computer. Macros choose how its port behaves:
 *
 *     ROOM         what availableForWrite() always says; without it, there is no such function
 *     BANK         instead, the size of a USB bank; a write that fills it waits 250 ms unless the computer reads
 *     BYTE_WAIT    the microseconds that write() waits for each byte
 *     PACKET_WAIT  those that a USB packet waits to be taken; write() waits for the one before, up to 70 ms
 *
 * With CONFIG_FREERTOS_UNICORE it sleeps for 5 ms between two calls of loop(), every 2 s.
 */
#pragma once
#include <math.h>
#include <string.h>

#include "../link.h"

#ifndef BYTE_WAIT
#define BYTE_WAIT 0
#endif
#ifndef PACKET_WAIT
#define PACKET_WAIT 0
#endif

// As much of a SAMD's USB registers as shows whether a packet is waiting.
struct Endpoint {
  struct { struct { uint8_t EPTYPE1; } bit; } EPCFG;
  struct { struct { uint8_t BK1RDY; } bit; } EPSTATUS;
};
static struct { struct { Endpoint DeviceEndpoint[2]; } DEVICE; } USB[1] = {{{{{{{1}}, {{1}}}, {{{3}}, {{0}}}}}}};

namespace mock {
static uint64_t now, slice_end, packet_due;
static Bytes sent, received;
static size_t received_taken, banked;
static bool is_unread;
static uint8_t &packet_waits = USB->DEVICE.DeviceEndpoint[1].EPSTATUS.bit.BK1RDY;

static void pass(uint64_t microseconds) {
  for (now += microseconds; now >= slice_end; slice_end += SLICE_US) {
    if (received_taken == received.length) received_taken = received.length = 0;
    tell('E', (double)now, &sent);
    is_unread = answer(&received) == 'U';
  }
  if (!is_unread && now >= packet_due) packet_waits = 0;
  if (!is_unread) banked = 0;
}
}  // namespace mock

inline uint32_t micros() { return mock::pass(3), (uint32_t)(mock::now - 700000); }  // it soon wraps round
inline uint32_t millis() { return (uint32_t)(mock::now / 1000); }
inline void delay(uint32_t milliseconds) { mock::pass(1000 * milliseconds); }

struct Serial_ {
  void begin(uint32_t) {}
  int read() { return mock::received_taken < mock::received.length ? mock::received.data[mock::received_taken++] : -1; }
#ifdef ROOM
  int availableForWrite() { return ROOM; }
#elif defined(BANK)
  int availableForWrite() { return (int)(BANK - mock::banked); }
#endif
  size_t write(const uint8_t *bytes, size_t count) {
    for (int waited = 0; mock::packet_waits; waited += 10, mock::pass(10)) {
      if (waited == 70000) return (size_t)-1;
    }
    for (size_t k = 0; k < count; ++k, mock::pass(BYTE_WAIT)) add(&mock::sent, bytes[k]);
#ifdef BANK
    if (mock::is_unread && (mock::banked += count) == BANK) mock::pass(250000);
#endif
    mock::packet_waits = PACKET_WAIT > 0;
    mock::packet_due = mock::now + PACKET_WAIT;
    return count;
  }
};
static Serial_ Serial;

inline bool plant_sense(void *readings, size_t size) {
  static Bytes bytes;
  bytes.length = 0;
  tell('S', (double)mock::now, &bytes);
  answer(&bytes);
  memcpy(readings, bytes.data, size);
  mock::pass(300);
  return bytes.data[size];
}

inline void plant_drive(const void *commands, size_t size) {
  static Bytes bytes;
  memcpy(bytes.data, commands, bytes.length = size);
  tell('D', (double)mock::now, &bytes);
}

void setup();
void loop();

int main() {
  mock::pass(0);
  for (setup();; loop()) {
#ifdef CONFIG_FREERTOS_UNICORE
    static uint32_t slept;
    if (millis() - slept > 2000) slept = millis(), delay(5);
#endif
  }
}
