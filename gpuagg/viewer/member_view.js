// Draw the history, and the profiles at the slider's time. `histories` has a row for the member shown, and `pinned`
// one for each pinned member: its u (times, cells) as one array, its times, and the ends of its cells.

// Bokeh's own arrays cannot be sliced.
const plain = values => new Float32Array(values.buffer, values.byteOffset, values.length)

function profileAt(data, member, time) {
  const times = data.times[member], cells = data.u[member].length / times.length
  let row = 0
  for (let i = 1; i < times.length; i++) if (Math.abs(times[i] - time) < Math.abs(times[row] - time)) row = i
  const left = data.left[member], width = (data.right[member] - left) / cells
  const x = Float64Array.from({length: cells}, (_, j) => left + (j + 0.5) * width)
  return {x, u: plain(data.u[member]).slice(row * cells, (row + 1) * cells)}
}

function largest(values) {
  let found = 0
  for (const value of values) if (value > found) found = value
  return found
}

function fit(range, start, end) {
  // A range that the user has zoomed stays as it is.
  const isZoomed = range.reset_start != null && (range.start != range.reset_start || range.end != range.reset_end)
  range.setv({reset_start: start, reset_end: end, ...(isZoomed ? {} : {start, end})})
}

function drawHistory(data) {
  const times = data.times[0], u = plain(data.u[0]), cells = u.length / times.length, last = times.length - 1
  const [start, end] = last ? [times[0], times[last]] : [times[0] - 0.01, times[0] + 0.01]
  // An image has even rows, and saved times need not be even.
  const rows = Math.min(Math.max(2 * last, 100), 400), image = new Float32Array(rows * cells)
  for (let k = 0, row = 0; k < rows; k++) {
    const time = start + (k + 0.5) / rows * (end - start)
    while (row < last && times[row + 1] - time < time - times[row]) row++
    image.set(u.subarray(row * cells, (row + 1) * cells), k * cells)
  }
  const {Float32NDArray} = Bokeh.require("core/util/ndarray"), left = data.left[0], right = data.right[0]
  picture.data = {image: [new Float32NDArray(image, [rows, cells])], x: [left], y: [start], dw: [right - left], dh: [end - start]}
  colours.high = largest(u) || 1
  fit(places, Math.min(left, ...pinned.data.left), Math.max(right, ...pinned.data.right))
  fit(instants, start, end)
  fit(densities, 0, 1.05 * Math.max(colours.high, ...pinned.data.u.map(largest)))
  const atEnd = slider.value >= slider.end
  slider.setv({end: Math.max(last, 1), value: atEnd ? Math.max(last, 1) : Math.min(slider.value, last)})
}

const data = histories.data
if (!data.u.length) {
  picture.data = {image: [], x: [], y: [], dw: [], dh: []}
  profile.data = {x: [], u: []}
  return
}
if (cb_obj !== slider) drawHistory(data)
const time = data.times[0][Math.min(slider.value, data.times[0].length - 1)]
profile.data = profileAt(data, 0, time)
line.location = time
const others = pinned.data.u.map((_, member) => profileAt(pinned.data, member, time))
pins.data = {xs: others.map(one => one.x), ys: others.map(one => one.u), colour: pinned.data.colour}
