/* An Uno R4's watchdog, as far as its start. The core takes the smallest divider of a 24 MHz clock with which
 * 16384 counts last long enough. The board crashes if the chip lacks that divider. */
#pragma once

static struct {
  void begin(uint32_t milliseconds) {
    const uint32_t dividers[] = {1, 4, 16, 32, 64, 128, 256, 512, 2048, 8192};
    for (const uint32_t divider : dividers) {
      if (16384 * divider / 24000 < milliseconds) continue;
      if (divider == 1 || divider == 16 || divider == 32 || divider == 256) break;
      return;
    }
    exit(1);
  }
  void refresh() {}
} WDT;
