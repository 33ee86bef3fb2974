// The serial bridge for an Arduino Leonardo or Micro (ATmega32U4, native USB).
// Wire the QFLEX 2 Embedded panel to the board's SPI pins, and its select line to pin 10.
#include <Arduino.h>
#include <SPI.h>

#include "protocol.h"

const uint8_t SELECT_PIN = 10;
volatile uint8_t elapsedMilliseconds = 0;

ISR(TIMER1_COMPA_vect) {
  if (elapsedMilliseconds < 255) elapsedMilliseconds++;
}

void transferFrame(uint8_t *frame) {
  SPI.beginTransaction(SPISettings(1000000, MSBFIRST, SPI_MODE2));
  digitalWrite(SELECT_PIN, LOW);
  SPI.transfer(frame, BRIDGE_SPI_SIZE);
  digitalWrite(SELECT_PIN, HIGH);
  SPI.endTransaction();
}

void sendPacket(const uint8_t *packet) {
  // A write to a full buffer would wait up to 250 ms with the motor on.
  if (Serial.availableForWrite() < BRIDGE_PACKET_SIZE) return;
  Serial.write(packet, BRIDGE_PACKET_SIZE);
  Serial.flush();  // hand it to the USB controller now, not at the next frame
}

void setup() {
  digitalWrite(SELECT_PIN, HIGH);
  pinMode(SELECT_PIN, OUTPUT);
  SPI.begin();
  bridge_reset(transferFrame, sendPacket);
  Serial.begin(1000000);

  // Timer 1 restarts on compare, at the clock divided by 8, every millisecond.
  TCCR1A = 0;
  TCCR1B = _BV(WGM12) | _BV(CS11);
  OCR1A = F_CPU / 8 / 1000 - 1;
  TCNT1 = 0;
  TIMSK1 = _BV(OCIE1A);
}

void loop() {
  noInterrupts();
  const uint8_t elapsed = elapsedMilliseconds;
  elapsedMilliseconds = 0;
  interrupts();
  if (elapsed) bridge_tick(elapsed);

  // One byte a pass, so that a flood from the PC cannot hold up the timer's work.
  const int incoming = Serial.read();
  if (incoming >= 0) bridge_receive(incoming);
}
