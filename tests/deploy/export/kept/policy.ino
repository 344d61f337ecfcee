// Fill in the first three functions. Exporting again replaces the two headers, and leaves this file alone.
// The robot starts to move as soon as it has power, so hold it clear for the first try.
//
// To store what it does:  mempi record PORT --out log.csv  (and the --baud that the export names, if any)

#include <Arduino.h>

#include "policy.h"

// Sets up the pins and the buses, with the motors off.
void setup_robot() {
}

// Sets every reading, with the simulator's signs. Returns false if a sensor failed.
bool read_sensors(float *readings) {
  readings[POLICY_READING_ANGLE] = 0;  // "angle" in "rad"
  readings[POLICY_READING_ANGULAR_VELOCITY] = 0;  // "angular_velocity" in "rad/s"
  return false;  // make this true; until then, the motors get only the safe commands
}

void drive_motors(const float *commands) {
  // commands[POLICY_COMMAND_TORQUE] is "torque" in "N m"
  (void)commands;
}

// Optional: return false to refuse these random commands, say near an end stop. The table's then apply.
bool may_explore(const float *readings, const float *commands) {
  (void)readings;
  (void)commands;
  return true;
}

#include "policy_loop.h"
