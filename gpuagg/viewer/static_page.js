// The map of a page without a server. `owners` has the position of each pixel's member among the `members` on the map.

const {Float32NDArray} = Bokeh.require("core/util/ndarray")

function paint() {
  const values = members.data[`value of ${choice.value}`], {ticks, ...scale} = scales[choice.options.indexOf(choice.value)]
  const picture = Float32Array.from(owners.data.position, position => values[position])
  pixels.data = {...pixels.data, values: [new Float32NDArray(picture, [side, side])]}
  colours.setv(scale)
  ticker.ticks = ticks
}

function show(x, y) {
  const across = (place, range, isLog) => {
    const [value, start, end] = [place, ...range].map(isLog ? Math.log10 : Number)
    return (value - start) / (end - start)
  }
  const at = [across(x, box.slice(0, 2), logs[0]), across(y, box.slice(2), logs[1])], kept = library.data
  const [column, row] = at.map(share => Math.min(Math.max(Math.floor(share * side), 0), side - 1))
  const clicked = members.data.number[owners.data.position[row * side + column]]
  const distances = Array.from(kept.x, (_, i) =>
    Math.hypot(across(kept.x[i], box.slice(0, 2), logs[0]) - at[0], across(kept.y[i], box.slice(2), logs[1]) - at[1]))
  const own = kept.number.indexOf(clicked), i = own >= 0 ? own : distances.indexOf(Math.min(...distances))
  const u = Float32Array.from(kept.u[i], level => level * kept.step[i])
  histories.data = {u: [u], times: [kept.times[i]], left: [kept.left[i]], right: [kept.right[i]]}
  mark.data = {x: [kept.x[i]], y: [kept.y[i]]}
  caption.text = (own >= 0 ? "" : `This file has no history of member ${clicked}. The nearest is `) + kept.title[i]
}

if (cb_obj === choice) paint()
else show(cb_obj.x, cb_obj.y)
