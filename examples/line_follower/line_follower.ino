// A line follower for an Arduino Uno, driven by a table that mempi-torch trained.
// It has been run only in simulation, never on a physical robot. Lift the wheels for the first try.
//
//     python train.py env=line_follower randomize=line_follower hydra.run.dir=runs/line
//     mempi export runs/line --format c --out examples/line_follower
//     arduino-cli compile --upload --fqbn arduino:avr:uno --port /dev/ttyACM0 examples/line_follower
//
// Put your robot's measurements into conf/env/line_follower.yaml first.
// The button starts a run. The robot stops by itself once it has seen no line for a second.

#include <Arduino.h>

#include "policy.h"

// An H-bridge with a speed input and two direction inputs for each motor, such as the TB6612 or the L298N.
// Swap `forward` and `backward` if a wheel turns the wrong way.
struct Motor {
  uint8_t command, speed, forward, backward;
};
const Motor MOTORS[POLICY_COMMANDS] = {
    {POLICY_COMMAND_LEFT_MOTOR, 5, 4, 3},
    {POLICY_COMMAND_RIGHT_MOTOR, 6, 7, 8},
};

// Reflectance sensors with a digital output. Left and right are the robot's own.
struct Eye {
  uint8_t reading, pin;
};
const Eye EYES[POLICY_READINGS] = {
    {POLICY_READING_FAR_LEFT, A0}, {POLICY_READING_LEFT, A1},      {POLICY_READING_CENTRE, A2},
    {POLICY_READING_RIGHT, A3},    {POLICY_READING_FAR_RIGHT, A4},
};
const uint8_t OVER_LINE = HIGH;  // what a sensor gives over the tape

const uint8_t BUTTON = 2;          // to ground
const uint8_t FULL_DUTY = 255;     // the PWM value at which a wheel runs at env.top_speed
const uint32_t PERIOD_US = POLICY_TIME_STEP * 1e6f + 0.5f;
const uint8_t MAX_BLIND_STEPS = 25;

policy_state controller;
bool running = false;
uint8_t blindSteps = 0;
uint32_t lastStep = 0;

void drive(const float *commands) {
  for (const Motor &motor : MOTORS) {
    analogWrite(motor.speed, (int)(commands[motor.command] * FULL_DUTY + 0.5f));
  }
}

void setRunning(bool on) {
  const float still[POLICY_COMMANDS] = {};
  drive(still);
  digitalWrite(LED_BUILTIN, on ? HIGH : LOW);
  policy_reset(&controller);
  blindSteps = 0;
  running = on;
}

// Returns whether any sensor sees the line.
bool sense(float *readings) {
  bool seen = false;
  for (const Eye &eye : EYES) {
    const bool overLine = digitalRead(eye.pin) == OVER_LINE;
    readings[eye.reading] = overLine ? 1.0f : 0.0f;
    seen = seen || overLine;
  }
  return seen;
}

void setup() {
  pinMode(BUTTON, INPUT_PULLUP);
  pinMode(LED_BUILTIN, OUTPUT);
  for (const Eye &eye : EYES) pinMode(eye.pin, INPUT);
  for (const Motor &motor : MOTORS) {
    pinMode(motor.speed, OUTPUT);
    pinMode(motor.forward, OUTPUT);
    pinMode(motor.backward, OUTPUT);
    digitalWrite(motor.forward, HIGH);
    digitalWrite(motor.backward, LOW);
  }
  setRunning(false);
  lastStep = micros();
}

void loop() {
  if ((uint32_t)(micros() - lastStep) < PERIOD_US) return;  // also right when the clock wraps round
  lastStep += PERIOD_US;
  if (!running && digitalRead(BUTTON) == LOW) setRunning(true);
  if (!running) return;

  float readings[POLICY_READINGS], commands[POLICY_COMMANDS];
  blindSteps = sense(readings) ? 0 : blindSteps + 1;
  if (blindSteps <= MAX_BLIND_STEPS && policy_step(&controller, readings, commands) == POLICY_OK) {
    drive(commands);
  } else {
    setRunning(false);
  }
}
