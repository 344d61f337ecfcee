/* A sketch's way to the plant under simavr: three spare registers, which simavr.c watches. */
#include <avr/io.h>
#include <stddef.h>

inline bool plant_sense(void *readings, size_t size) {
  GPIOR0 = 'S';
  for (size_t k = 0; k < size; ++k) ((uint8_t *)readings)[k] = GPIOR2;
  return GPIOR2;
}

inline void plant_drive(const void *commands, size_t size) {
  for (size_t k = 0; k < size; ++k) GPIOR1 = ((const uint8_t *)commands)[k];
  GPIOR0 = 'D';
}
