#include "aoi-messages.h"

#include <aoisched/values.h>

#include <cstdlib>
#include <exception>
#include <iostream>

namespace ns3::aoi {
namespace {

std::terminate_handler g_otherwise = nullptr;

[[noreturn]] void Terminate() {
  try {
    if (const auto uncaught = std::current_exception()) std::rethrow_exception(uncaught);
  } catch (const aoisched::Error& error) {
    std::cout.flush();
    Warn(error.what());
    std::quick_exit(1);
  } catch (...) {
  }
  g_otherwise();
  std::abort();
}

}  // namespace

void Warn(const std::string& message) { std::cerr << "aoisched: " << message << std::endl; }

void Fail(const std::string& message) {
  if (!g_otherwise) g_otherwise = std::set_terminate(Terminate);
  throw aoisched::Error(message);
}

}  // namespace ns3::aoi
