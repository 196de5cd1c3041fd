// What a driver has to say: why it is on the fallback, and what went wrong of late.
#pragma once

#include <cstdint>
#include <string>

namespace aoisched {

// A caller's text, made short and safe for a message.
inline std::string Quoted(const std::string& text) {
  std::string quoted = "'";
  for (const unsigned char c : text.substr(0, 128)) quoted += c < ' ' || c == 127 ? '?' : char(c);
  return quoted + "'";
}

class Diagnostics {
 public:
  // An incident stays for some slots, so that it is seen, but hides nothing for long.
  const std::string& error() const {
    if (!incident_.empty() && !slots_since_incident_) return incident_;
    return !failure.empty() ? failure : !cause.empty() ? cause : incident_;
  }

  bool HasIncident() const { return !incident_.empty(); }

  // Why a plan that is due is not here.
  std::string Lateness(size_t queued, int lead) const {
    if (!failure.empty()) return failure;
    if (!setback.empty())
      return "catching up on " + std::to_string(queued) + " reports, after: " + setback;
    if (!is_registered) return "the scheduler has not answered yet";
    return "the plan did not come in time, with a lead of " + std::to_string(lead) + " epochs";
  }

  void FallBack(std::string why) {
    FollowPlan();
    cause = std::move(why);
    ++fallback_epochs;
  }

  void FollowPlan() {
    cause.clear();
    if (++slots_since_incident_ >= kLingeringSlots) incident_.clear();
  }

  void Fail(const std::string& message, bool is_refusal) {
    failure = setback = message;
    if (is_refusal) refusal = message;
  }

  void Succeed() {
    if (refusal == failure) refusal.clear();
    failure.clear();
  }

  // An incident is something that happened once, and has been dealt with.
  void Record(const std::string& message, bool is_refusal = false) {
    notice = incident_ = message;
    slots_since_incident_ = 0;
    if (is_refusal) refusal = message;
  }

  // Of the latest call to the scheduler.
  std::string failure;
  // The latest error that waiting will not mend, until a wait has thrown it.
  std::string refusal;
  // The latest failure, until a plan has come.
  std::string setback;
  // Of the fallback, if the latest slot was on it.
  std::string cause;
  std::string notice;
  bool is_registered = false;
  int64_t fallback_epochs = 0;

 private:
  static constexpr int64_t kLingeringSlots = 32;

  std::string incident_;
  int64_t slots_since_incident_ = 0;
};

}  // namespace aoisched
