// One cable: its present figures, its force, its long-term health, its spectrum, its sensors and its signature.

import { html } from "./dom.js";
import { FatigueCard } from "./fatigue.js";
import { ForceCard } from "./force.js";
import { NOTHING, celsius, duration, kn, offDesign, significant } from "./format.js";
import { MemberView, commonFigures, remark } from "./member.js";
import { facts } from "./sensors.js";
import { SignatureCard, findings } from "./signature.js";
import { SpectrumCard } from "./spectrum.js";
import { TrendCard } from "./trend.js";

const COMPENSATION = {
  learning: { word: "learning", why: "Compensation is still learning how the force follows the temperature. Until it has, force_change judges the raw force." },
  no_temperature: { word: "no temperature", why: "The thermometer is silent or stuck, so the force is not compensated, and force_change has fallen back on the raw force." },
};

export class CableView extends MemberView {
  constructor(id) {
    super("cable", id);
    this.cards = [ForceCard, TrendCard, FatigueCard, SpectrumCard, SignatureCard].map((Card) => new Card(id, this.redraw));
    const [force, trend, fatigue, spectrum, signature] = this.cards.map((card) => card.element);
    this.details.append(force, this.rulesCard, trend, fatigue, html("div", { class: "pair" }, spectrum, this.sensorsCard), signature);
  }

  summary(cable) {
    const why = !cable.stale && COMPENSATION[cable.compensation]?.why;
    const what = Object.keys(cable.drift_limits ?? {}).length ? "The force or its drift" : "The force";
    return [facts(figures(cable)), html("p", { class: "note" }, remark(cable, what)), html("p", { class: "note" }, why), !cable.stale && findings(cable)];
  }
}

const force = (value, std) => (value === null ? NOTHING : [html("b", { class: "value" }, kn(value)), ` ± ${significant(std, 2)} kN`]);

function figures(cable) {
  const { quality, age, lost } = commonFigures(cable);
  const referenceC = cable.trend?.stale ? null : cable.trend?.reference_c;
  const thermal = () => [
    [referenceC == null ? "Compensated" : `Compensated to ${celsius(referenceC)}`, COMPENSATION[cable.compensation]?.word ?? force(cable.compensated_force_kn, cable.compensated_force_std_kn)],
    ["Temperature", celsius(cable.temperature_c)],
  ];
  return [
    [`${cable.stale && cable.force_kn !== null ? "Last force" : "Force"}${cable.averaged_s ? `, mean over ${duration(cable.averaged_s)}` : ""}`, force(cable.force_kn, cable.force_std_kn)],
    ...(cable.force_model_std_kn ? [["Model uncertainty", `± ${significant(cable.force_model_std_kn, 2)} kN`]] : []),
    ...("compensation" in cable ? thermal() : []),
    [cable.design_force_kn ? `vs design ${kn(cable.design_force_kn)} kN` : "vs design", offDesign(cable.force_kn, cable.design_force_kn)],
    quality,
    age,
    ["Fundamental", cable.frequency_hz === null ? NOTHING : `${cable.frequency_hz.toPrecision(4)} Hz`],
    lost,
  ];
}
