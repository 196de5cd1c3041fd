// What the module says to its user. ns-3's own log is off by default, and absent from a fast build.
#pragma once

#include <sstream>
#include <string>

namespace ns3::aoi {

template <class... Parts>
std::string Text(const Parts&... parts) {
  std::ostringstream text;
  (text << ... << parts);
  return text.str();
}

void Warn(const std::string& message);

// Throws aoisched::Error. If nobody catches it, the program prints the message and exits with 1.
[[noreturn]] void Fail(const std::string& message);

}  // namespace ns3::aoi
