// How far ahead a driver plans, and how much at a time.
#pragma once

#include <algorithm>

#include "absences.h"

namespace aoisched {

constexpr int kMostFrame = 256, kMostLead = 768;

class LeadController {
 public:
  LeadController(int frame, std::optional<int> lead)
      : frame_(Within("frame", frame, 1, kMostFrame)),
        least_lead_(Within("lead", lead.value_or(frame > 1 ? frame : 0), 0, kMostLead)),
        lead_(least_lead_) {}

  int lead() const { return lead_; }
  // One call is under way at a time, so slow calls must bring long frames.
  int frame() const { return std::max(frame_, (lead_ - least_lead_) / 2); }

  // A slot had no plan.
  void Miss() { has_missed_ = true; }
  // Plans just after a failure do not measure the round trip, so they move no lead.
  void Fail(bool is_strain) {
    plans_to_sit_out_ = std::max(plans_to_sit_out_, is_strain ? kPlansAfterStrain : 1);
  }
  void StartOver() { lead_ = least_lead_; }

  // A plan is late if its slot has gone by, or if slots keep coming that nobody planned.
  // `delay` is the slots since its first. The plan after a late one is asked for too late for any
  // lead, and is the longer for a longer one. So it counts only if it takes longer still.
  void Receive(bool was_overtaken, int64_t delay) {
    const bool is_catching_up = has_grown_ && delay <= lead_;
    const bool is_late = was_overtaken || (has_missed_ && had_missed_);
    had_missed_ = has_missed_ && !is_late;
    has_missed_ = has_grown_ = false;
    plans_in_time_ = is_late ? 0 : plans_in_time_ + 1;
    if (plans_to_sit_out_) {
      --plans_to_sit_out_;
      had_missed_ = false;
    } else if (is_late && !is_catching_up) {
      lead_ = std::min(2 * lead_ + 1, kMostLead);
      has_grown_ = true;
    } else if (plans_in_time_ >= kPlansInTimeToShorten) {
      lead_ = std::max(lead_ * 3 / 4, least_lead_);
      plans_in_time_ = 0;
    }
  }

 private:
  static constexpr int kPlansInTimeToShorten = 1'000, kPlansAfterStrain = 16;

  const int frame_, least_lead_;
  int lead_;
  int64_t plans_in_time_ = 0;
  int plans_to_sit_out_ = 0;
  bool has_missed_ = false, had_missed_ = false, has_grown_ = false;
};

}  // namespace aoisched
