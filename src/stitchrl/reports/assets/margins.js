// A tuning's distance from instability, as estimators/response/margins.py and nyquist.py find it.
// A curve is a complex number for each frequency, held as its real and imaginary parts.

const product = ([a, b], [c, d]) => [a * c - b * d, a * d + b * c];
const quotient = ([a, b], [c, d]) => product([a, b], [c / (c * c + d * d), -d / (c * c + d * d)]);
const turned = angle => [Math.cos(angle), -Math.sin(angle)];

function curveOf(frequencies, valueAt) {
  const values = frequencies.map(valueAt);
  return [0, 1].map(part => Float64Array.from(values, value => value[part]));
}

// For a valve of slope 1, behind the block's filter.
function plantCurve({ taps, delay, poles, sensorPole }, frequencies) {
  return curveOf(frequencies, frequency => {
    const shift = turned(frequency), twice = turned(2 * frequency);
    const sum = [taps[0] + taps[1] * shift[0] + taps[2] * twice[0], taps[1] * shift[1] + taps[2] * twice[1]];
    return [...poles, [sensorPole, 0]].reduce((value, pole) => {
      const [real, imaginary] = product(pole, shift);
      return quotient(value, [1 - real, -imaginary]);
    }, product(product(sum, turned((delay + 1) * frequency)), [1 - sensorPole, 0]));
  });
}

function controllerCurve({ kp, ki, kd, filter_time }, { frequencies, leak }) {
  return curveOf(frequencies, frequency => {
    const shift = turned(frequency), change = [1 - shift[0], -shift[1]];
    const integral = quotient([ki, 0], [change[0] + leak * shift[0], change[1] + leak * shift[1]]);
    const slope = quotient(change, [1 + filter_time * change[0], filter_time * change[1]]);
    return [kp + integral[0] + kd * slope[0], integral[1] + kd * slope[1]];
  });
}

function loopCurve([a, b], [c, d], slope) {
  const real = new Float64Array(a.length), imaginary = new Float64Array(a.length);
  for (let f = 0; f < a.length; f++) {
    real[f] = slope * (a[f] * c[f] - b[f] * d[f]);
    imaginary[f] = slope * (a[f] * d[f] + b[f] * c[f]);
  }
  return [real, imaginary];
}

// Ms, which is infinite where Nyquist's test fails. Where the phase is blurred, the worst one is assumed.
function peakOf([real, imaginary], blurredFrom) {
  const count = real.length;
  let nearest = 1, winding = 0;
  for (let f = 0; f < count; f++) {
    const x = real[f], y = imaginary[f];
    nearest = Math.min(nearest, f >= blurredFrom ? Math.max(1 - Math.sqrt(x * x + y * y), 0) ** 2 : (1 + x) ** 2 + y * y);
    if (f > 0 && f < count - 2 && y > 0 !== imaginary[f + 1] > 0) {
      if ((1 + x) * imaginary[f + 1] - y * (1 + real[f + 1]) > 0 === y > 0) winding += y > 0 ? -1 : 1;
    }
  }
  return winding === 0 && real[0] > -1 && real[count - 1] > -1 ? 1 / Math.sqrt(nearest) : Infinity;
}

function atZeros(curve, signs) {
  const found = [];
  for (let f = 0; f + 1 < signs.length; f++) {
    const share = signs[f] / (signs[f] - signs[f + 1]);
    if (signs[f] * signs[f + 1] < 0) found.push(curve.map(part => part[f] + share * (part[f + 1] - part[f])));
  }
  return found;
}

// The first response's margins, and in `peaks` the Ms of each.
function marginsOf(gains, spectrum) {
  const controller = controllerCurve(steppedGains(gains, spectrum.step, spectrum.scan), spectrum);
  const curves = spectrum.plants.map(plant => {
    plant.curve ??= plantCurve(plant, spectrum.frequencies);
    return plant.slopes.map(slope => loopCurve(plant.curve, controller, slope));
  });
  const peaks = curves.map((sides, m) => Math.max(...sides.map(curve => peakOf(curve, spectrum.plants[m].blurredFrom))));
  if (peaks[0] === Infinity) return { peaks, peakSensitivity: Infinity, gainMargin: NaN, phaseMargin: NaN };
  const curve = curves[0][0], [real, imaginary] = curve;
  const signs = imaginary.map((y, f) => (f + 1 < imaginary.length ? y : -imaginary[f - 1])); // it is real at the end
  const factors = atZeros(curve, signs).filter(([x]) => x < 0).map(([x]) => -1 / x);
  const crossings = atZeros(curve, real.map((x, f) => Math.log(Math.hypot(x, imaginary[f]))));
  return {
    peaks,
    peakSensitivity: real.reduce((peak, x, f) => Math.max(peak, 1 / Math.hypot(1 + x, imaginary[f])), 0),
    gainMargin: factors.sort((a, b) => Math.abs(Math.log(a)) - Math.abs(Math.log(b)))[0] ?? Infinity,
    phaseMargin: Math.min(...crossings.map(([x, y]) => Math.abs(Math.atan2(-y, -x)) * 180 / Math.PI)),
  };
}
