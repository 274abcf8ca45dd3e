// Short vectors with the names of lanes.h, on GCC's and Clang's vector extensions.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#ifdef __AVX2__
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif
typedef float Real __attribute__((vector_size(4 * LANES)));
typedef int Whole __attribute__((vector_size(4 * LANES)));
typedef double Sum __attribute__((vector_size(8 * LANES)));

template <class V, class T>
VARD_FN V read(const T* from) {
    V value;
    std::memcpy(&value, from, sizeof value);
    return value;
}
template <class V>
VARD_FN void write(float* to, V value) {
    std::memcpy(to, &value, sizeof value);
}

VARD_FN Whole lane_numbers() {
    Whole numbers;
    for (int k = 0; k < LANES; ++k) numbers[k] = k;
    return numbers;
}
VARD_FN Real splat(float a) { return a - Real{}; }
VARD_FN Real splat(Real a) { return a; }
VARD_FN Real to_real(Whole a) { return __builtin_convertvector(a, Real); }
VARD_FN Whole to_whole(Real a) { return __builtin_convertvector(a, Whole); }

template <class A, class B>
VARD_FN Real pick(Whole condition, A a, B b) {
    return condition ? splat(a) : splat(b);
}

#ifdef __AVX2__
template <class B>
VARD_FN Real lesser(Real a, B b) {
    return _mm256_min_ps(a, splat(b));
}
template <class B>
VARD_FN Real greater(Real a, B b) {
    return _mm256_max_ps(a, splat(b));
}
VARD_FN Real round_down(Real a) { return _mm256_floor_ps(a); }
VARD_FN Real root(Real a) { return _mm256_sqrt_ps(a); }
#else
template <class B>
VARD_FN Real lesser(Real a, B b) {
    return pick(a < b, a, b);
}
template <class B>
VARD_FN Real greater(Real a, B b) {
    return pick(a > b, a, b);
}
VARD_FN Real round_down(Real a) {
    Real nearest = to_real(to_whole(a));
    return pick(nearest > a, nearest - 1.0f, nearest);
}
VARD_FN Real root(Real a) {
    for (int k = 0; k < LANES; ++k) a[k] = std::sqrt(a[k]);
    return a;
}
#endif
// The library's fminf and fmaxf are calls, for the sake of NaN.
VARD_FN float lesser(float a, float b) { return a < b ? a : b; }
VARD_FN float greater(float a, float b) { return a > b ? a : b; }
VARD_FN Real magnitude(Real a) { return (Real)((Whole)a & 0x7fffffff); }
VARD_FN Real saturate(Real a) {
#ifdef __AVX2__
    // As integers, floats keep their order about zero, and are compared in a quarter of the time.
    const __m256i positive = _mm256_max_epi32((__m256i)a, __m256i{});
    return (Real)_mm256_min_epi32(positive, (__m256i)splat(1.0f));
#else
    return lesser(greater(a, 0.0f), 1.0f);
#endif
}
VARD_FN Real reciprocal(Real a) { return 1.0f / a; }
VARD_FN float reciprocal(float a) { return 1.0f / a; }

// exp(a) = 2^n exp(r) with |r| <= ln(2)/2, where the Taylor series to r^7 is within an ulp.
VARD_FN Real exponential(Real a) {
    a = lesser(greater(a, -87.0f), 88.0f);
    Real n = round_down(a * 1.44269504f + 0.5f);
    Real r = (a - n * 0.693359375f) + n * 2.12194440e-4f;
    Real series = splat(1.0f / 5040);
    for (float term : {1.0f / 720, 1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f, 1.0f})
        series = series * r + term;
    return series * (Real)((to_whole(n) + 127) << 23);
}

// log(a) = n ln(2) + 2 atanh((f - 1) / (f + 1)) with f in [sqrt(1/2), sqrt(2)); a must be normal.
VARD_FN Real logarithm(Real a) {
    Whole n = ((Whole)a - 0x3f3504f3) >> 23;
    Real f = (Real)((Whole)a - n * (1 << 23));
    Real s = (f - 1.0f) / (f + 1.0f);
    Real series = splat(2.0f / 9);
    for (float term : {2.0f / 7, 2.0f / 5, 2.0f / 3, 2.0f}) series = series * (s * s) + term;
    return to_real(n) * 0.693147181f + series * s;
}

VARD_FN Real gather(const float* values, Whole index) {
    Real gathered;
    for (int k = 0; k < LANES; ++k) gathered[k] = values[index[k]];
    return gathered;
}
// The same, for indices within the first one or two vectors of `values`, all of which are read.
template <int VECTORS>
VARD_FN Real pick_near(const float* values, Whole index) {
#ifdef __AVX2__
    const Real low = _mm256_permutevar8x32_ps(read<Real>(values), (__m256i)index);
    if (VECTORS == 1) return low;
    const Real high = _mm256_permutevar8x32_ps(read<Real>(values + LANES), (__m256i)index);
    return _mm256_blendv_ps(low, high, (Real)(index << 28));
#else
    return gather(values, index);
#endif
}
// The same, and faster when the indices lie close together. `count` values may be read.
VARD_FN Real gather_near(const float* values, Whole index, int count) {
#ifdef __AVX2__
    const int first = std::min(std::min(index[0], index[LANES - 1]), count - 2 * LANES);
    const __m256i place = (__m256i)(index - first);
    if (first >= 0 && _mm256_testz_si256(place, _mm256_set1_epi32(~15)))
        return pick_near<2>(values + first, (Whole)place);
#endif
    return gather(values, index);
}
VARD_FN unsigned bits_of(Whole condition) {
#ifdef __AVX2__
    return _mm256_movemask_ps((Real)condition);
#else
    unsigned bits = 0;
    for (int k = 0; k < LANES; ++k) bits |= (condition[k] & 1) << k;
    return bits;
#endif
}
VARD_FN float total(Real a) {
    typedef float Four __attribute__((vector_size(16)));
    Four four = read<Four>(&a);
    if (LANES == 8) four += read<Four>((const float*)&a + LANES - 4);
    return (four[0] + four[2]) + (four[1] + four[3]);
}

template <class T>
struct VectorOf {
    typedef Real type;
};
template <>
struct VectorOf<int> {
    typedef Whole type;
};

// Zero beyond the ends of the array.
template <class T>
static __attribute__((noinline)) typename VectorOf<T>::type read_edge(const T* array, Index first,
                                                                      Index count) {
    typename VectorOf<T>::type value = {};
    for (int k = 0; k < LANES; ++k)
        if (first + k >= 0 && first + k < count) value[k] = array[first + k];
    return value;
}

// LANES consecutive elements. The flags are constants after inlining: `whole` is false only at the
// array's end, and `roomy` says that no offset leaves the array.
struct Cursor {
    Index index, count;
    Sum* sums;
    bool whole, roomy = false;

    template <class T>
    VARD_METHOD auto load(const T* array) const {
        if (whole) return read<typename VectorOf<T>::type>(array + index);
        return read_edge(array, index, count);
    }
    template <class T>
    VARD_METHOD auto load(const T* array, Index offset) const {
        Index first = index + offset;
        if (roomy || __builtin_expect(first >= 0 && first + LANES <= count, 1))
            return read<typename VectorOf<T>::type>(array + first);
        return read_edge(array, first, count);
    }
    VARD_METHOD void store(float* array, Real value) const {
        if (whole) return write(array + index, value);
        for (int k = 0; index + k < count; ++k) array[index + k] = value[k];
    }
    VARD_METHOD void add(int sum, Real value) const {
        if (!whole) value = pick(lane_numbers() < (int)(count - index), value, 0.0f);
        sums[sum] += __builtin_convertvector(value, Sum);
    }
    // The reciprocal leaves the loop, as a division would not.
    VARD_METHOD int remainder(int period) const {
        return (int)(index - (Index)((index + 0.5) * (1.0 / period)) * period);
    }
    VARD_METHOD Whole phase(int period) const {
        const Whole place = lane_numbers() + remainder(period);
        if (period >= LANES) return place - (period & (place >= period));
        const Real turns = round_down((to_real(place) + 0.5f) * (1.0f / period));
        return to_whole(to_real(place) - turns * (float)period);
    }
    VARD_METHOD Real load_repeated(const float* array, int period) const {
        const int first = remainder(period);
        return first + LANES <= period ? read<Real>(array + first) : gather(array, phase(period));
    }
    VARD_METHOD Whole coordinate(Index stride, int extent) const {
        const Index line = quotient(index, stride);
        Index within = index - line * stride;
        int value = (int)(line - quotient(line, extent) * extent);
        Whole values;
        for (int k = 0; k < LANES; ++k) {
            values[k] = value;
            if (++within == stride) within = 0, value = value + 1 == extent ? 0 : value + 1;
        }
        return values;
    }
};
VARD_FN Cursor cursor_at(Index index, Index count) {
    return {index, count, nullptr, index + LANES <= count};
}
