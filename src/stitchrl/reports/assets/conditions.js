// The verdict's conditions for any tuning, as in tasks/retune/comparison.py and checks.py. They give no verdict.

const meanOf = values => values.reduce((sum, value) => sum + value, 0) / values.length;
const percent = share => `${Math.round(100 * share) + 0}%`;

function deviationOf(values) {
  const mean = meanOf(values);
  return Math.sqrt(values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / (values.length - 1));
}

function quantileOf(sorted, share) {
  const place = share * (sorted.length - 1), below = Math.floor(place);
  return sorted[below] + (place - below) * (sorted[Math.ceil(place)] - sorted[below]);
}

// `costs` has those of the log's parts under each plausible response.
function savingOf(costs, running, limits) {
  const scaled = costs.map((parts, response) => parts.map(cost => cost * running.scales[response]));
  const byResponse = Float64Array.from(scaled, meanOf).sort(), cost = meanOf(byResponse), logged = meanOf(running.costs);
  const change = Math.abs(cost - logged);
  const modelError = limits.modelError * Math.min(change, 2 * cost) + limits.roughness * cost;
  const below = cost - quantileOf(byResponse, 0.025), above = quantileOf(byResponse, 0.975) - cost;
  const surprises = running.costs.map((old, part) => meanOf(scaled.map(parts => parts[part])) - cost / logged * old);
  const days = running.isRehearsed ? limits.otherDuty * cost : limits.partErrors * deviationOf(surprises) / Math.sqrt(surprises.length);
  const reach = spread => Math.hypot(spread, modelError, days, Math.min(limits.leastReach * cost, change)) / logged;
  const share = 1 - cost / logged;
  const withOtherMix = end => {
    if (!(share * end > 0)) return end;
    const distance = Math.log(end / share), mix = limits.otherMix * Math.sqrt(Math.min(1 - share, 1));
    return share * Math.exp(Math.sign(distance) * Math.hypot(distance, mix));
  };
  return {
    share,
    low: withOtherMix(share - reach(above)),
    high: Math.min(withOtherMix(share + reach(below)), 1),
    worst: 1 - byResponse[byResponse.length - 1] / logged,
  };
}

// The factors on the RMS and on the median size of the error in automatic.
function growthOf({ setpoints, isAutomatic, isLogged, steps }, { measured }, running, limits) {
  const sizes = new Float32Array(measured.length);
  let count = 0, squares = 0;
  for (let t = 0; t < measured.length; t++) {
    const row = Math.floor(t / steps);
    if (isAutomatic[row] && isLogged[row]) squares += (sizes[count++] = Math.abs(setpoints[t] - measured[t])) ** 2;
  }
  if (!count) return { rms: 1, median: 1 };
  const rms = Math.sqrt(squares / count), median = quantileOf(sizes.subarray(0, count).sort(), 0.5);
  return { rms: rms * running.growth[0], median: Math.max(median, limits.leastMedian * rms) * running.growth[1] };
}

// Each condition is [whether it is met, the reason]. It is null while that is not known.
function savingCondition(saving, { leastSaving, runaway }) {
  if (!saving) return [null, "Replaying it under every plausible response…"];
  const { share, low, high, worst } = saving;
  if (!(1 - share <= runaway)) return [false, "It runs away on the replayed log."];
  if (share < leastSaving) return [false, `It costs ${percent(Math.abs(share))} ${share < 0 ? "more" : "less"} than the logged control: not worth a change.`];
  const found = `It saves ${percent(share)} of the cost (95% interval ${percent(low)} to ${percent(high)})`;
  if (!(low > 0)) return [false, `${found}, so it may be no better than the logged control.`];
  if (!(worst > 0)) return [false, `${found}, but under one plausible response or more it is no better than the logged control.`];
  return [true, `${found}, and it saves under every plausible response.`];
}

function sensitivityCondition(peaks, { sensitivity }) {
  const unstable = peaks.filter(peak => peak === Infinity).length, worst = Math.max(...peaks);
  if (unstable) return [false, `It is unstable under ${unstable} of the ${peaks.length} plausible responses.`];
  return [worst <= sensitivity, `Its Ms is at most ${worst.toFixed(2)} under any plausible response, against a limit of ${sensitivity}.`];
}

function growthCondition(growth, { moreError, moreUsualError }) {
  if (!growth) return [null, "Comparing its error with the running tuning's…"];
  const { rms, median } = growth, isMet = rms <= moreError && (median <= moreUsualError || rms < 1 / moreError);
  const [which, factor] = isMet || !(rms <= moreError) ? ["RMS", rms] : ["usual", median];
  return [isMet, `Its ${which} error in automatic is ${shownFigure(factor, 2)} times the running tuning's.`];
}

function overshootCondition(worst, { overshoot, unseenOvershoot }) {
  if (worst === undefined) return [null, "Stepping every plausible response…"];
  const text = `It overshoots by at most ${(100 * worst).toFixed(1)}% under any plausible response`;
  return [worst <= overshoot + unseenOvershoot, `${text}, against a limit of ${shownFigure(100 * overshoot)}%.`];
}

function conditionsOf(gains, figures, { log, running, limits }) {
  const conditions = [sensitivityCondition(figures.peaks, limits)];
  if (log.hasUsualCost) conditions.push(savingCondition(figures.saving, limits), growthCondition(figures.growth, limits));
  else conditions.push([null, "The page cannot work out a cost of your own, so it shows no saving."]);
  if (limits.overshoot !== null && figures.peaks.every(Number.isFinite)) conditions.push(overshootCondition(figures.worstOvershoot, limits));
  if (limits.leap && running.gains) {
    const firmness = ({ kp, ki }) => Math.abs(kp) + Math.abs(ki) * limits.pace, factor = firmness(gains) / firmness(running.gains);
    const leap = Math.max(factor, 1 / factor), way = factor > 1 ? "firmly" : "gently";
    if (leap > limits.leap) conditions.push([false, `It acts ${shownFigure(leap, 2)} times as ${way} as the running tuning, and the log cannot show the plant so far from that.`]);
  }
  if (gains.kd && !limits.showsNoise) conditions.push([false, "The log hides the sensor's noise, so a derivative may move the valve far more than this says."]);
  return conditions;
}

function shownFigure(value, digits = 3) {
  if (!Number.isFinite(value)) return "none";
  const short = Number(value.toPrecision(digits));
  return Math.abs(short) < 1e12 ? short.toLocaleString("en-US", { maximumSignificantDigits: digits }) : short.toExponential();
}
