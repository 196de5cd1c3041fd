// An 802.11ax cell of sensors. It prints each station's mean age, taken from the timestamps of the
// packets that the access point receives. `cell --help` lists the options.

#include <cmath>
#include <iostream>
#include <list>

#include "aoi-helper.h"
#include "ns3/constant-position-mobility-model.h"
#include "ns3/core-module.h"
#include "ns3/jakes-propagation-loss-model.h"
#include "ns3/multi-model-spectrum-channel.h"
#include "ns3/non-communicating-net-device.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/spectrum-wifi-helper.h"
#include "ns3/ssid.h"
#include "ns3/waveform-generator-helper.h"
#include "ns3/waveform-generator.h"
#include "sensor.h"

using namespace ns3;

namespace {

constexpr double kNearestMetres = 5, kRadiansApart = 2.4;
constexpr double kUnheardDb = 1'000;
// The largest MSDU, less its LLC header.
constexpr int kMostBytes = 2'304 - 8;

struct Settings {
  std::string scheduler = "aoisched";
  std::string samples = "fresh";
  std::string weights = "1", bytes = std::to_string(Sensor::kBytes);
  uint32_t stations = 24, mcs = 5;
  double seconds = 3, warmUp = 0, period = 0, metres = 70, doppler = 0;
  bool interference = false, fading = true;

  bool Contends() const { return scheduler.rfind("edca", 0) == 0; }
};

std::vector<double> Numbers(const std::string& option, const std::string& list) {
  std::vector<double> numbers;
  std::istringstream parts(list + ",");
  for (std::string part; std::getline(parts, part, ',');) {
    std::istringstream text(part);
    if (!(text >> numbers.emplace_back()) || !text.eof()) {
      throw aoisched::Error(option + " must be numbers with commas between them");
    }
  }
  return numbers;
}

class Cell {
 public:
  explicit Cell(const Settings& settings) : m_settings(settings) {
    m_channel->AddPropagationLossModel(m_loss);
    m_channel->SetAttribute("MaxLossDb", DoubleValue(kUnheardDb / 2));
    m_loss->SetDefaultLoss(60);
    SpectrumWifiPhyHelper phy;
    phy.SetChannel(m_channel);
    phy.Set("ChannelSettings", StringValue("{36, 20, BAND_5GHZ, 0}"));
    phy.DisablePreambleDetectionModel();
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211ax);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode",
                                 StringValue("HeMcs" + std::to_string(settings.mcs)), "ControlMode",
                                 StringValue("OfdmRate6Mbps"));
    WifiMacHelper mac;
    mac.SetType("ns3::ApWifiMac", "Ssid", SsidValue(Ssid("cell")));
    m_accessPoint = wifi.Install(phy, mac, Placed(0, 0)).Get(0);

    AoiHelper aoi(settings.scheduler);
    aoi.SetAttribute("Enabled", BooleanValue(false));
    const std::vector<double> weights = Numbers("--weights", settings.weights);
    mac.SetType("ns3::StaWifiMac", "Ssid", SsidValue(Ssid("cell")));
    for (uint32_t n = 0; n < settings.stations; ++n) {
      const double share = n / std::max(settings.stations - 1.0, 1.0);
      const double metres = kNearestMetres + share * (settings.metres - kNearestMetres);
      const auto station = wifi.Install(phy, mac, Placed(metres, n * kRadiansApart)).Get(0);
      m_stations.Add(station);
      aoi.SetWeight(station, weights[n % weights.size()]);
    }
    m_probe = aoi.Install(m_accessPoint, m_stations);
  }

  void Run() {
    Form();
    Spread();
    AoiHelper::SetPolling(m_accessPoint, true);
    Sample();
    m_probe->Start(Simulator::Now() + Seconds(m_settings.warmUp));
    RunFor(Seconds(m_settings.warmUp + m_settings.seconds));
    for (uint32_t n = 0; n < m_stations.GetN(); ++n) {
      std::cout << Mac48Address::ConvertFrom(m_stations.Get(n)->GetAddress()) << " "
                << 1'000 * m_probe->GetMeanAge(m_stations.Get(n)).GetSeconds() << " ms\n";
    }
  }

 private:
  Ptr<Node> Placed(double metres, double angle) {
    const auto node = CreateObject<Node>();
    const auto place = CreateObject<ConstantPositionMobilityModel>();
    place->SetPosition({metres * std::cos(angle), metres * std::sin(angle), 0});
    node->AggregateObject(place);
    m_places.push_back(place);
    return node;
  }

  static void RunFor(Time length) {
    Simulator::Stop(length);
    Simulator::Run();
  }

  // On a clear channel, so that every scheduler starts with all the stations, and at the same time.
  void Form() {
    RunFor(MilliSeconds(250 + 2 * m_settings.stations));
    // The first packet makes the Block Ack agreement, and the second sees it settled.
    for (int round = 0; round < 2; ++round) {
      for (uint32_t n = 0; n < m_stations.GetN(); ++n) {
        const auto packet = Create<Packet>();
        packet->AddPacketTag(SampleTag::None());
        m_stations.Get(n)->Send(packet, m_accessPoint->GetAddress(), Sensor::kProtocol);
        RunFor(MilliSeconds(2));
      }
      RunFor(MilliSeconds(20));
    }
  }

  void Spread() {
    const auto fading = Fading();
    // Polled stations need not hear each other, and a run is three times quicker so.
    m_loss->SetDefaultLoss(kUnheardDb);
    for (size_t a = 0; a < (m_settings.Contends() ? m_places.size() : 1); ++a) {
      for (size_t b = a + 1; b < m_places.size(); ++b) {
        const double metres = std::max(m_places[a]->GetDistanceFrom(m_places[b]), 1.0);
        m_loss->SetLoss(m_places[a], m_places[b], 46.7 + 30 * std::log10(metres));
        // A link's Jakes process is drawn at its first use, which must not depend on the scheduler.
        fading->CalcRxPower(0, m_places[a], m_places[b]);
      }
    }
    if (m_settings.fading) m_loss->SetNext(fading);
    if (m_settings.interference) Interfere();
  }

  Ptr<PropagationLossModel> Fading() const {
    Ptr<PropagationLossModel> fading;
    if (m_settings.doppler > 0) {
      Config::SetDefault("ns3::JakesProcess::DopplerFrequencyHz", DoubleValue(m_settings.doppler));
      fading = CreateObject<JakesPropagationLossModel>();
    } else {
      fading = CreateObject<NakagamiPropagationLossModel>();
      for (const char* m : {"m0", "m1", "m2"}) fading->SetAttribute(m, DoubleValue(1.5));
    }
    fading->AssignStreams(1);
    return fading;
  }

  // A steady signal over the lowest two of the four resource units, 8 dB above their noise.
  void Interfere() {
    const double low = 5'170.5e6, high = 5'178.7e6, watts = 1e-12;
    const auto band = Create<SpectrumModel>(Bands{{low, (low + high) / 2, high}});
    const auto density = Create<SpectrumValue>(band);
    *density = watts / (high - low);
    const auto node = Placed(1, 0);
    m_loss->SetLoss(m_places.back(), m_places.front(), 0);
    WaveformGeneratorHelper helper;
    helper.SetChannel(m_channel);
    helper.SetTxPowerSpectralDensity(density);
    helper.SetPhyAttribute("Period", TimeValue(MilliSeconds(1)));
    helper.SetPhyAttribute("DutyCycle", DoubleValue(1));
    const auto device = DynamicCast<NonCommunicatingNetDevice>(helper.Install(node).Get(0));
    device->GetPhy()->GetObject<WaveformGenerator>()->Start();
  }

  // With fixed streams, every scheduler meets the same samples.
  void Sample() {
    const auto draws = CreateObject<UniformRandomVariable>();
    int64_t stream = 100;
    draws->SetStream(stream);
    const double given = m_settings.period / 1'000;
    const std::vector<double> payloads = Numbers("--bytes", m_settings.bytes);
    for (uint32_t n = 0; n < m_stations.GetN(); ++n) {
      const double period = given ? given : draws->GetValue(0.008, 0.024);
      Ptr<RandomVariableStream> gaps;
      if (m_settings.samples == "periodic") {
        gaps = CreateObjectWithAttributes<ConstantRandomVariable>("Constant", DoubleValue(period));
      } else if (m_settings.samples == "poisson") {
        gaps = CreateObjectWithAttributes<ExponentialRandomVariable>(
            "Mean", DoubleValue(given ? given : 0.01));
        gaps->SetStream(++stream);
      }
      const Time first = Seconds(draws->GetValue(0, period));
      const uint32_t bytes = payloads[n % payloads.size()];
      if (gaps && m_settings.scheduler == "edca") {
        Simulator::Schedule(first, &Cell::SendEach, this, m_stations.Get(n), bytes, gaps);
      } else {
        m_sensors.emplace_back(DynamicCast<WifiNetDevice>(m_stations.Get(n)),
                               m_accessPoint->GetAddress(), bytes);
        m_sensors.back().Sample(gaps, first);
      }
    }
  }

  // As an application does, into the default queue.
  void SendEach(Ptr<NetDevice> station, uint32_t bytes, Ptr<RandomVariableStream> gaps) {
    station->Send(Create<Packet>(bytes), m_accessPoint->GetAddress(), Sensor::kProtocol);
    Simulator::Schedule(Seconds(gaps->GetValue()), &Cell::SendEach, this, station, bytes, gaps);
  }

  const Settings m_settings;
  const Ptr<MultiModelSpectrumChannel> m_channel = CreateObject<MultiModelSpectrumChannel>();
  const Ptr<MatrixPropagationLossModel> m_loss = CreateObject<MatrixPropagationLossModel>();
  // The access point's is the first.
  std::vector<Ptr<MobilityModel>> m_places;
  Ptr<NetDevice> m_accessPoint;
  NetDeviceContainer m_stations;
  std::list<Sensor> m_sensors;
  Ptr<AoiProbe> m_probe;
};

void Check(const Settings& settings) {
  if (settings.samples != "fresh" && settings.samples != "periodic" &&
      settings.samples != "poisson") {
    throw aoisched::Error("--samples must be fresh, periodic or poisson");
  }
  if (!(settings.seconds > 0 && settings.stations > 0 && settings.metres > 0)) {
    throw aoisched::Error("--seconds, --stations and --metres must be positive");
  }
  if (!(settings.period >= 0 && settings.warmUp >= 0)) {
    throw aoisched::Error("--period and --warm-up must not be negative");
  }
  if (!(settings.doppler >= 0 && settings.doppler <= 10'000)) {
    throw aoisched::Error("--doppler must be from 0 to 10000");
  }
  for (const double bytes : Numbers("--bytes", settings.bytes)) {
    if (bytes < 1 || bytes > kMostBytes || bytes != std::floor(bytes)) {
      throw aoisched::Error("--bytes must be whole numbers from 1 to " +
                            std::to_string(kMostBytes));
    }
  }
  if (settings.mcs > 11) throw aoisched::Error("--mcs must be from 0 to 11");
}

}  // namespace

int main(int argc, char** argv) {
  Settings settings;
  CommandLine line;
  line.AddValue("scheduler", "aoisched, fair-round-robin, round-robin, edca-newest or edca",
                settings.scheduler);
  line.AddValue("samples", "fresh, periodic or poisson", settings.samples);
  line.AddValue("period", "Mean ms between samples; 0 for 8 to 24, or 10 if poisson",
                settings.period);
  line.AddValue("weights", "Of the stations' ages, such as 1,1,1,10, repeated", settings.weights);
  line.AddValue("bytes", "In the stations' samples, such as 100,100,100,900, repeated",
                settings.bytes);
  line.AddValue("interference", "On half of the resource units", settings.interference);
  line.AddValue("fading", "Whether there is any", settings.fading);
  line.AddValue("doppler", "Hz of Jakes fading; 0 for independent draws", settings.doppler);
  line.AddValue("stations", "How many", settings.stations);
  line.AddValue("metres", "To the farthest", settings.metres);
  line.AddValue("mcs", "Of all data frames, unless the scheduler chooses units", settings.mcs);
  line.AddValue("seconds", "Of simulated time that count", settings.seconds);
  line.AddValue("warm-up", "Seconds before those", settings.warmUp);
  line.AddValue("server", "ns3::AoiMultiUserScheduler::Server");
  line.AddValue("id", "ns3::AoiMultiUserScheduler::Id");
  line.AddValue("policy", "ns3::AoiMultiUserScheduler::Policy");
  line.AddValue("estimator", "ns3::AoiMultiUserScheduler::Estimator");
  line.AddValue("choose-units", "ns3::AoiMultiUserScheduler::ChooseUnits");
  line.AddValue("frame", "ns3::AoiMultiUserScheduler::Frame");
  line.Parse(argc, argv);
  try {
    Check(settings);
    Cell cell(settings);
    cell.Run();
    Simulator::Destroy();
  } catch (const aoisched::Error& error) {
    std::cerr << error.what() << "\n";
    std::quick_exit(1);
  }
}
