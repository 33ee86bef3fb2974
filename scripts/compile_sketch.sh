#!/usr/bin/env bash
# Compiles and links the bridge for an Arduino Leonardo, with Debian's gcc-avr and arduino-core-avr.
set -euo pipefail
sketch=$(cd "$(dirname "$0")/../firmware_config/qube_bridge" && pwd)
avr=/usr/share/arduino/hardware/arduino/avr
build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
cd "$build"

# Debian's avr-libc lacks DECIMAL_DIG in C++, which the core's WString.cpp needs.
flags=(-Os -mmcu=atmega32u4 -ffunction-sections -fdata-sections -DF_CPU=16000000L -DARDUINO=10819
  -DARDUINO_ARCH_AVR -DUSB_VID=0x2341 -DUSB_PID=0x8036 -DDECIMAL_DIG=__DECIMAL_DIG__
  -I"$avr/cores/arduino" -I"$avr/variants/leonardo" -I"$avr/libraries/SPI/src")
cpp=(avr-g++ -std=gnu++11 -fno-exceptions -fno-threadsafe-statics "${flags[@]}")
strict=(-Wall -Wextra -Werror)

avr-gcc -w "${flags[@]}" -c "$avr"/cores/arduino/*.c
"${cpp[@]}" -w -fpermissive -c "$avr"/cores/arduino/*.cpp "$avr/libraries/SPI/src/SPI.cpp"
avr-ar rcs core.a ./*.o
avr-gcc -std=c99 -pedantic "${strict[@]}" "${flags[@]}" -c "$sketch/protocol.c"
"${cpp[@]}" "${strict[@]}" -x c++ -c "$sketch/qube_bridge.ino" -o sketch.o
avr-gcc -mmcu=atmega32u4 -Wl,--gc-sections sketch.o protocol.o core.a -lm -o bridge.elf
avr-size bridge.elf
