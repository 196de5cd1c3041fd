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

class Troubles {
 public:
  // A mishap stays for some slots, so that it is seen, but hides nothing for long.
  const std::string& error() const {
    if (!mishap_.empty() && !slots_since_mishap_) return mishap_;
    return !failure.empty() ? failure : !cause_.empty() ? cause_ : mishap_;
  }

  bool HasMishap() const { return !mishap_.empty(); }

  void FallBack(std::string cause) {
    FollowPlan();
    cause_ = std::move(cause);
    ++fallback_epochs;
  }

  void FollowPlan() {
    cause_.clear();
    if (++slots_since_mishap_ >= kLingeringSlots) mishap_.clear();
  }

  void CatchUp() { cause_.clear(); }

  void Fail(const std::string& message, bool is_refusal) {
    failure = message;
    if (is_refusal) refusal = message;
  }

  void Succeed() {
    if (refusal == failure) refusal.clear();
    failure.clear();
  }

  // Something that happened once, and has been dealt with.
  void Mishap(const std::string& message, bool is_refusal = false) {
    notice = mishap_ = message;
    slots_since_mishap_ = 0;
    if (is_refusal) refusal = message;
  }

  // Of the latest call to the scheduler.
  std::string failure;
  // The latest error that waiting will not mend, until a wait has thrown it.
  std::string refusal;
  std::string notice;
  int64_t fallback_epochs = 0;

 private:
  static constexpr int64_t kLingeringSlots = 32;

  // Of the fallback, if the latest slot was on it.
  std::string cause_;
  std::string mishap_;
  int64_t slots_since_mishap_ = 0;
};

}  // namespace aoisched
